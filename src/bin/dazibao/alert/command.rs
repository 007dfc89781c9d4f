//! The operator's command, run as one process for each notice.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use async_io::Timer;
use dazibao::Instant;
use dazibao::base::text::Escaped;
use dazibao::os::clock::Clock;
use dazibao::os::error::{Error, Result};
use rustix::fs::Access;
use rustix::process::{Pid, Signal, kill_process_group};

use super::queue::{Job, Queue};
use super::watcher::Notice;
use crate::print::Span;

/// A command that takes longer is killed, and has failed.
const TIME_LIMIT: Duration = Duration::from_secs(30);

/// How often running commands are looked at.
const CHECK: Duration = Duration::from_millis(50);

/// Runs the command for the notices that it is given. Dropping it kills those that still run.
pub struct Runner {
    program: String,
    arguments: Vec<String>,
    queue: Queue,
    running: Vec<Process>,
}

impl Runner {
    /// Refuses a program that cannot be found, which would otherwise show only at the first death.
    pub fn new(words: Vec<String>) -> Result<Self> {
        let mut words = words.into_iter();
        let Some(program) = words.next() else {
            return Err(Error::new("missing the command, as in `dazibao alert -- ./notify`"));
        };
        if !is_runnable(&program) {
            let advice = match program.contains(' ') {
                true => "; no shell reads it, so give its words apart, or after `sh -c`",
                false => "",
            };
            let program = Escaped(program.as_bytes());
            return Err(Error::new(format_args!("\"{program}\" is no program to run{advice}")));
        }
        Ok(Self { program, arguments: words.collect(), queue: Queue::default(), running: vec![] })
    }

    pub fn push(&mut self, notice: Notice) {
        if let Some(dropped) = self.queue.push(notice) {
            log::error!("too many alerts are waiting, so \"{dropped}\" is dropped");
        }
    }

    /// Starts commands and collects their outcomes until `end`.
    pub async fn run_until(&mut self, clock: Clock, end: Instant) {
        while clock.now() < end {
            let now = clock.now();
            self.collect(now);
            while let Some(job) = self.queue.next(now) {
                self.start(now, job);
            }
            let wake_at = if self.running.is_empty() { end } else { now + CHECK };
            Timer::at(clock.deadline(wake_at)).await;
        }
    }

    fn start(&mut self, now: Instant, job: Job) {
        let Notice { id, name, state, text } = &job.notice;
        let mut command = Command::new(&self.program);
        command.args(&self.arguments).stdin(Stdio::null());
        command.env("DAZIBAO_NAME", name).env("DAZIBAO_STATE", state);
        command.env("DAZIBAO_ID", id.to_string()).env("DAZIBAO_TEXT", text);
        // In a group of its own, a script can be killed together with whatever it waits for.
        match command.process_group(0).spawn() {
            Ok(child) => self.running.push(Process { child, job, kill_at: now + TIME_LIMIT }),
            Err(error) => self.fail(now, job, &format!("cannot be run: {error}")),
        }
    }

    fn collect(&mut self, now: Instant) {
        for mut process in std::mem::take(&mut self.running) {
            let is_late = now >= process.kill_at;
            match process.child.try_wait() {
                Ok(None) => {
                    if is_late {
                        process.kill();
                    }
                    self.running.push(process);
                }
                Ok(Some(status)) if status.success() => self.queue.succeeded(process.job),
                Ok(Some(status)) if is_late && status.code().is_none() => {
                    self.fail(now, process.job, &format!("was killed after {}", Span(TIME_LIMIT)));
                }
                Ok(Some(status)) => self.fail(now, process.job, &format!("failed ({status})")),
                Err(error) => self.fail(now, process.job, &format!("was lost: {error}")),
            }
        }
    }

    fn fail(&mut self, now: Instant, job: Job, how: &str) {
        let failure = format!("the command for \"{}\" {how}", job.notice);
        match self.queue.failed(now, job) {
            Some(gap) => log::warn!("{failure}; trying again in {}", Span(gap)),
            None => log::error!("{failure}; giving up"),
        }
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.running.iter().for_each(Process::kill);
    }
}

/// A command that has not been waited for, so that its id is still its own.
struct Process {
    child: Child,
    job: Job,
    kill_at: Instant,
}

impl Process {
    fn kill(&self) {
        // It fails only if the whole group has just ended, or has become another user's.
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
    }
}

/// Whether execvp(3) would find `program`.
fn is_runnable(program: &str) -> bool {
    let is_executable =
        |path: PathBuf| path.is_file() && rustix::fs::access(&path, Access::EXEC_OK).is_ok();
    if program.contains('/') {
        return is_executable(Path::new(program).into());
    }
    let folders = std::env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
    std::env::split_paths(&folders).any(|folder| is_executable(folder.join(program)))
}
