//! Draws a [`View`]. All of it fits 80 by 24.

use std::collections::VecDeque;

use ratatui::Frame;
use ratatui::layout::Constraint::{self, Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::text::Line;
use ratatui::widgets::{Block, Padding, RenderDirection, Row, Sparkline, Table};

use super::view::{Rate, View};
use crate::report;
use crate::text::printable;

/// How many updates the graph can show.
const HISTORY: usize = 256;
/// The cells of a bar.
const BAR: usize = 8;

pub struct Screen {
    view: View,
    /// Packets a second, the latest first.
    history: VecDeque<u64>,
    colour: bool,
    /// Why the view is out of date.
    pub trouble: Option<String>,
}

impl Screen {
    pub fn new(view: View, colour: bool) -> Self {
        Self { view, history: VecDeque::new(), colour, trouble: None }
    }

    pub fn update(&mut self, view: View) {
        let packets: f64 = view.traffic.iter().map(|rate| rate.packets_per_second).sum();
        self.history.truncate(HISTORY);
        self.history.push_front(packets as u64);
        (self.view, self.trouble) = (view, None);
    }

    pub fn draw(&self, frame: &mut Frame<'_>) {
        let [title, upper, middle, clients] =
            Layout::vertical([Length(1), Length(6), Length(7), Fill(1)]).areas(frame.area());
        let [traffic, graph] = Layout::horizontal([Length(56), Fill(1)]).areas(upper);
        let [room, drops] = Layout::horizontal([Length(42), Fill(1)]).areas(middle);
        self.title(frame, title);
        frame.render_widget(self.traffic(), traffic);
        let packets = Sparkline::default().data(self.history.iter().copied());
        let packets = packets.direction(RenderDirection::RightToLeft).block(pane("Packets"));
        frame.render_widget(packets, graph);
        frame.render_widget(self.room(), room);
        frame.render_widget(self.drops(), drops);
        frame.render_widget(self.clients(), clients);
    }

    fn paint(&self, colour: Color) -> Style {
        if self.colour { Style::new().fg(colour) } else { Style::new() }
    }

    /// The style for something of which this share is used up.
    fn alarm(&self, share: f64) -> Style {
        match share {
            report::FULL.. => self.paint(Color::Red),
            report::NEARLY_FULL.. => self.paint(Color::Yellow),
            _ => Style::new(),
        }
    }

    fn title(&self, frame: &mut Frame<'_>, area: Rect) {
        let status = &self.view.status;
        let (text, colour) = match self.trouble.as_ref().or(status.problems.first()) {
            Some(trouble) => (format!("nat64: {trouble}"), Color::Red),
            None if status.drained => (status.headline(), Color::Yellow),
            None => (status.headline(), Color::Green),
        };
        let [left, right] = Layout::horizontal([Fill(1), Length(8)]).areas(area);
        frame.render_widget(Line::styled(printable(&text), self.paint(colour).bold()), left);
        frame.render_widget(Line::from("q quits").right_aligned(), right);
    }

    fn traffic(&self) -> Table<'static> {
        let rows = self.view.traffic.as_chunks().0.iter().map(|[out, back]: &[Rate; 2]| {
            let [a, b, c, d] = [out, back]
                .map(|rate| [rate.packets_per_second, rate.bits_per_second].map(scaled))
                .concat()
                .try_into()
                .unwrap_or_default();
            row([out.tier.clone(), a, b, c, d])
        });
        let headings = ["TIER", "OUT PKT/S", "OUT BIT/S", "IN PKT/S", "IN BIT/S"];
        table("Traffic", headings, [Fill(1), Length(10), Length(10), Length(10), Length(10)], rows)
    }

    fn room(&self) -> Table<'static> {
        let status = &self.view.status;
        let used = f64::from(status.sessions) / f64::from(status.max_sessions);
        let all = [("table".into(), status.sessions.into(), used)].into_iter();
        let protocols = self.view.protocols.iter().map(|row| {
            (row.protocol.clone(), row.sessions.values().sum::<u64>(), row.fullest_address)
        });
        let rows = all.chain(protocols).map(|(name, sessions, share): (String, u64, f64)| {
            row([name, sessions.to_string(), bar(share)]).style(self.alarm(share))
        });
        let widths = [Fill(1), Length(10), Length(17)];
        table("Sessions and pool", ["", "SESSIONS", "FULLEST"], widths, rows)
    }

    fn drops(&self) -> Table<'static> {
        let rows = self.view.drops.iter().map(|drops| {
            let style =
                if drops.packets_per_second > 0.0 { self.paint(Color::Red) } else { Style::new() };
            let cells = [drops.packets_per_second, drops.packets as f64].map(scaled);
            let [now, all] = cells;
            row([drops.reason.clone(), now, all]).style(style)
        });
        table("Drops", ["REASON", "PKT/S", "TOTAL"], [Fill(1), Length(6), Length(6)], rows)
    }

    fn clients(&self) -> Table<'static> {
        let rows = self.view.clients.iter().map(|client| {
            let share = f64::from(client.sessions) / f64::from(client.quota);
            let name = client.client.to_string();
            row([
                name.trim_end_matches("/128").into(),
                client.pool.to_string(),
                client.sessions.to_string(),
                format!("{:.0}%", 100.0 * share),
                scaled(client.inbound_sessions.into()),
            ])
            .style(self.alarm(share))
        });
        let headings = ["CLIENT", "POOL ADDRESS", "SESSIONS", "QUOTA", "IN"];
        let widths = [Fill(1), Length(15), Length(8), Length(5), Length(5)];
        table("Busiest clients", headings, widths, rows)
    }
}

fn pane(title: &str) -> Block<'static> {
    Block::bordered().title(format!(" {title} ")).padding(Padding::horizontal(1))
}

fn table<const N: usize>(
    title: &str,
    headings: [&str; N],
    widths: [Constraint; N],
    rows: impl Iterator<Item = Row<'static>>,
) -> Table<'static> {
    let header = row(headings.map(String::from)).style(Style::new().bold());
    Table::new(rows, widths).header(header).block(pane(title))
}

/// The first cell is set to the left, and the others to the right.
fn row<const N: usize>(cells: [String; N]) -> Row<'static> {
    let cell = |(column, text): (usize, String)| match column {
        0 => Line::from(text),
        _ => Line::from(text).right_aligned(),
    };
    cells.into_iter().enumerate().map(cell).collect()
}

fn bar(share: f64) -> String {
    let full = ((share * BAR as f64).round() as usize).min(BAR);
    format!("{}{} {:5.1}%", "█".repeat(full), "░".repeat(BAR - full), 100.0 * share)
}

/// A number in at most five characters, such as 950, 1.2k or 34M.
fn scaled(mut number: f64) -> String {
    for unit in ["", "k", "M", "G", "T"] {
        if number < 999.5 {
            let decimals = usize::from(number < 99.95 && !unit.is_empty());
            return format!("{number:.decimals$}{unit}");
        }
        number /= 1000.0;
    }
    format!("{number:.0}P")
}
