//! `nat64 top`

mod screen;
mod view;

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::DefaultTerminal;
use screen::Screen;
use signal_hook::consts::{SIGINT, SIGTERM};
use view::{Sample, View};

use super::output::{Output, has_colour};
use super::{Context, value};

/// How soon a signal is noticed.
const POLL: Duration = Duration::from_millis(100);
/// The library does not look at the keys at all if its time is up before it begins.
const SHORTEST_POLL: Duration = Duration::from_millis(1);

#[derive(clap::Args)]
pub struct Arguments {
    /// The time between updates
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = value::<Duration>)]
    interval: Duration,
    /// Stop after this many updates
    #[arg(short = 'c', long, value_name = "N")]
    count: Option<u64>,
}

pub fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let mut last = Sample::take(&context.folder)?;
    if context.json {
        for _ in 0..arguments.count.unwrap_or(u64::MAX) {
            thread::sleep(arguments.interval);
            let (sample, mut output) = (Sample::take(&context.folder)?, Output::new());
            output.json_line(&View::between(&last, &sample))?;
            output.finish()?;
            last = sample;
        }
        return Ok(());
    }
    ensure!(io::stdout().is_terminal(), "`nat64 top` needs a terminal; add --json for a stream");
    // A signal only sets a flag, so that the terminal is left as it was. SIGHUP still kills,
    // as there is then no terminal to restore.
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let outcome = ratatui::try_init()
        .map_err(Into::into)
        .and_then(|mut terminal| show(&mut terminal, context, arguments, last, &stop));
    let restored = ratatui::try_restore();
    outcome.and(restored.map_err(Into::into))
}

fn show(
    terminal: &mut DefaultTerminal,
    context: &Context,
    arguments: &Arguments,
    mut last: Sample,
    stop: &AtomicBool,
) -> Result<()> {
    let mut screen = Screen::new(View::between(&last, &last), has_colour(&io::stdout()));
    for _ in 0..arguments.count.unwrap_or(u64::MAX) {
        let began = Instant::now();
        loop {
            terminal.draw(|frame| screen.draw(frame))?;
            let left = arguments.interval.saturating_sub(began.elapsed());
            let pressed = event::poll(left.clamp(SHORTEST_POLL, POLL))? && is_quit(&event::read()?);
            if pressed || stop.load(Ordering::Relaxed) {
                return Ok(());
            }
            if began.elapsed() >= arguments.interval {
                break;
            }
        }
        // It waits through a restart.
        match Sample::take(&context.folder) {
            Ok(sample) => {
                screen.update(View::between(&last, &sample));
                last = sample;
            }
            Err(error) => screen.trouble = Some(error.to_string()),
        }
    }
    Ok(())
}

fn is_quit(event: &Event) -> bool {
    event.as_key_press_event().is_some_and(|key| match key.code {
        KeyCode::Char('c') => key.modifiers.contains(KeyModifiers::CONTROL),
        code => matches!(code, KeyCode::Char('q' | 'Q') | KeyCode::Esc),
    })
}
