//! Messages on standard error, filtered by the `log` setting.

use std::fmt;
use std::sync::{Mutex, OnceLock, PoisonError};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{Registry, reload};

static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

struct OneLine;

impl<S, N> FormatEvent<S, N> for OneLine
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let level = match *event.metadata().level() {
            Level::WARN => "warning".to_owned(),
            other => other.as_str().to_lowercase(),
        };
        write!(line, "slacache: {level}: ")?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}

/// Puts `filter` in force for the whole process.
pub fn apply(filter: &Targets) {
    let handle = FILTER.get_or_init(|| {
        let (layer, handle) = reload::Layer::new(filter.clone());
        let output =
            tracing_subscriber::fmt::layer().event_format(OneLine).with_writer(std::io::stderr);
        // A Rust program that embeds the library and has its own subscriber keeps that.
        let _ =
            tracing::subscriber::set_global_default(Registry::default().with(layer).with(output));
        handle
    });
    if handle.with_current(|current| current != filter).unwrap_or(false) {
        let _ = handle.reload(filter.clone());
    }
}

/// Makes sure that warnings and errors are shown, even if no settings could be read.
pub fn ensure() {
    if FILTER.get().is_none() {
        apply(&Targets::new().with_default(Level::WARN));
    }
}

/// Warns of something that every open would meet again, once for the process.
pub fn warn_once(message: String) {
    static SAID: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let mut said = SAID.lock().unwrap_or_else(PoisonError::into_inner);
    if !said.contains(&message) {
        tracing::warn!("{message}");
        said.push(message);
    }
}
