//! The figures, and how they stand against their targets.

use std::{fmt, fs};

use serde::Serialize;

/// Everything that a run has found.
#[derive(Serialize)]
pub struct Report {
    processor: String,
    cores: usize,
    kernel: String,
    quick: bool,
    /// The measures, in the order in which they were taken.
    pub measures: Vec<Measure>,
    targets: Vec<Target>,
}

/// One quantity, for each contender that has it.
#[derive(Serialize)]
pub struct Measure {
    pub name: String,
    pub unit: &'static str,
    /// Whether the chart shows it.
    #[serde(skip)]
    pub charted: bool,
    pub figures: Vec<Figure>,
}

/// One contender's samples.
#[derive(Serialize)]
pub struct Figure {
    pub contender: String,
    pub median: f64,
    least: f64,
    most: f64,
    samples: Vec<f64>,
}

/// A limit on a figure or a ratio.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

#[derive(Serialize)]
struct Target {
    name: String,
    measured: f64,
    bound: Bound,
    met: bool,
}

/// The middle one of some numbers.
pub fn median(samples: &[f64]) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get(sorted.len() / 2).copied().unwrap_or(f64::NAN)
}

/// A number with three significant digits, or as many as it has before the point.
pub fn rounded(number: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|&&limit| number.abs() < limit).count();
    format!("{number:.decimals$}")
}

impl Report {
    pub fn new(quick: bool) -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let processors = read("/proc/cpuinfo");
        let model =
            processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
        let release = read("/proc/sys/kernel/osrelease");
        Self {
            processor: model.map_or("an unnamed processor", |(_, name)| name.trim()).into(),
            cores: std::thread::available_parallelism().map_or(0, Into::into),
            kernel: release.trim().split('-').next().unwrap_or_default().into(),
            quick,
            measures: Vec::new(),
            targets: Vec::new(),
        }
    }

    /// The machine, in a line.
    pub fn machine(&self) -> String {
        format!("{}, {} cores, Linux {}", self.processor, self.cores, self.kernel)
    }

    /// Records a measure from each contender's samples.
    pub fn measure(
        &mut self,
        name: &str,
        unit: &'static str,
        figures: impl IntoIterator<Item = (impl ToString, Vec<f64>)>,
    ) -> &mut Measure {
        let figures = figures.into_iter().map(|(contender, samples)| Figure {
            contender: contender.to_string(),
            median: median(&samples),
            least: samples.iter().copied().fold(f64::INFINITY, f64::min),
            most: samples.iter().copied().fold(f64::NEG_INFINITY, f64::max),
            samples,
        });
        self.measures.push_mut(Measure {
            name: name.into(),
            unit,
            charted: false,
            figures: figures.collect(),
        })
    }

    /// Records how a figure or a ratio stands against its target.
    pub fn target(&mut self, name: &str, measured: f64, bound: Bound) {
        let met = match bound {
            Bound::AtMost(limit) => measured <= limit,
            Bound::AtLeast(limit) => measured >= limit,
        };
        self.targets.push(Target { name: name.into(), measured, bound, met });
    }
}

impl Measure {
    /// Has the chart show it.
    pub fn chart(&mut self) -> &mut Self {
        self.charted = true;
        self
    }

    /// One contender's figure divided by another's: the median of that ratio in each round, which
    /// cancels what has slowed both.
    pub fn ratio(&self, one: impl ToString, other: impl ToString) -> f64 {
        let samples = |name: String| {
            let figure = self.figures.iter().find(|figure| figure.contender == name);
            figure.into_iter().flat_map(|figure| &figure.samples)
        };
        let pairs = samples(one.to_string()).zip(samples(other.to_string()));
        median(&pairs.map(|(one, other)| one / other).collect::<Vec<_>>())
    }
}

/// In Markdown, which reads well in a terminal too.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "\n{}\n", self.machine())?;
        let mut rows =
            vec![["Measure", "Of", "Median", "Range", "Against nat64"].map(String::from)];
        for measure in &self.measures {
            for (index, Figure { contender, median, least, most, samples }) in
                measure.figures.iter().enumerate()
            {
                let ratio = Some(measure.ratio(contender, "nat64"))
                    .filter(|ratio| ratio.is_finite() && contender != "nat64");
                rows.push([
                    if index == 0 { measure.name.clone() } else { String::new() },
                    contender.clone(),
                    format!("{} {}", rounded(*median), measure.unit),
                    if samples.len() > 1 {
                        format!("{} to {}", rounded(*least), rounded(*most))
                    } else {
                        String::new()
                    },
                    ratio.map(|ratio| format!("{}×", rounded(ratio))).unwrap_or_default(),
                ]);
            }
        }
        table(f, &rows)?;

        let mut rows = vec![["Target", "Measured", "Bound", "Result"].map(String::from)];
        rows.extend(self.targets.iter().map(|Target { name, measured, bound, met }| {
            let bound = match bound {
                Bound::AtMost(limit) => format!("at most {limit}"),
                Bound::AtLeast(limit) => format!("at least {limit}"),
            };
            [name.clone(), rounded(*measured), bound, if *met { "met" } else { "MISSED" }.into()]
        }));
        table(f, &rows)
    }
}

fn table<const N: usize>(f: &mut fmt::Formatter<'_>, rows: &[[String; N]]) -> fmt::Result {
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let rule = widths.map(|width| "-".repeat(width));
    for row in rows.iter().take(1).chain([&rule]).chain(rows.iter().skip(1)) {
        let cells: Vec<String> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        writeln!(f, "| {} |", cells.join(" | "))?;
    }
    writeln!(f)
}
