use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use tokio::time::Instant;

pub(crate) const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const LASTING: Duration = Duration::from_secs(1);

/// The pauses between attempts to connect. They start over only once a connection has lasted, so a
/// daemon that accepts and hangs up is not hammered. The jitter spreads a crowd.
#[derive(Default)]
pub(crate) struct Backoff {
    longest: Duration,
    pause: Duration,
    ended: Option<Instant>,
    connected: bool,
}

impl Backoff {
    /// How long the next attempt must wait.
    pub(crate) fn remaining(&mut self) -> Duration {
        let since = self.ended.map(|at| at.elapsed()).unwrap_or_default();
        if self.connected && since > LASTING {
            *self = Self::default();
        }
        self.pause.saturating_sub(since)
    }

    pub(crate) fn record(&mut self, connected: bool) {
        let jitter = RandomState::new().hash_one(()) as f64 / u64::MAX as f64;
        self.longest = (self.longest * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.pause = self.longest.mul_f64(0.5 + jitter / 2.0);
        self.ended = Some(Instant::now());
        self.connected = connected;
    }
}
