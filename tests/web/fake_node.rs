//! A control socket that says what a test tells it to: ages of days, and a node that has been cut
//! off for minutes, with no waiting.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use dazibao::relay::control::{Entry, EntryJson};
use dazibao::wall::Age;
use dazibao::wire::{NodeId, Seqno};
use tempfile::TempDir;
use testkit::{Node, stdout_of};

use crate::server::Server;

/// A node is alone once it has heard nobody for this long.
const ALONE_AFTER: Duration = Duration::from_secs(70);

pub const fn exactly(seconds: u64) -> Age {
    Age::Exactly(Duration::from_secs(seconds))
}

pub const fn at_least(seconds: u64) -> Age {
    Age::AtLeast(Duration::from_secs(seconds))
}

pub struct FakeNode {
    pub id: NodeId,
    state: Arc<Mutex<State>>,
    folder: TempDir,
}

#[derive(Default)]
struct State {
    /// That of a real node.
    status: String,
    /// Each with the time at which it had its age.
    wall: Vec<(Entry, Instant)>,
    /// How long the one neighbour had been silent, and when. With `None` it speaks all the time.
    silence: Option<(Duration, Instant)>,
    followers: Vec<UnixStream>,
}

impl FakeNode {
    pub fn start() -> Self {
        let model = Node::start(&[]);
        let status = stdout_of(model.run(&["status", "--json"]));
        let state = Arc::new(Mutex::new(State { status, ..State::default() }));
        let folder = TempDir::new().unwrap();
        let listener = UnixListener::bind(folder.path().join("control.sock")).unwrap();
        let shared = state.clone();
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let state = shared.clone();
                thread::spawn(move || serve(&client, &state));
            }
        });
        Self { id: model.id, state, folder }
    }

    pub fn web(&self) -> Server {
        Server::web_on(self.folder.path(), &[])
    }

    /// Stores an entry and tells the followers.
    pub fn put(&self, id: NodeId, text: &str, age: Age) {
        let (data, own) = (text.into(), id == self.id);
        let entry = Entry { id, seqno: Seqno(1), data, age: Some(age), own };
        let mut state = self.state.lock().unwrap();
        state.followers.retain_mut(|follower| writeln!(follower, "{}", entry.json()).is_ok());
        state.wall.retain(|(other, _)| other.id != id);
        state.wall.push((entry, Instant::now()));
    }

    /// Changes an age, and tells the followers, as a node does.
    pub fn correct(&self, id: NodeId, age: Age) {
        let State { wall, followers, .. } = &mut *self.state.lock().unwrap();
        let (entry, since) = wall.iter_mut().find(|(entry, _)| entry.id == id).unwrap();
        (entry.age, *since) = (Some(age), Instant::now());
        followers.retain_mut(|follower| writeln!(follower, "{}", entry.json()).is_ok());
    }

    /// Has the neighbour last heard so many seconds ago.
    pub fn set_silence(&self, seconds: u64) {
        self.state.lock().unwrap().silence = Some((Duration::from_secs(seconds), Instant::now()));
    }
}

fn serve(mut client: &UnixStream, state: &Mutex<State>) {
    for command in BufReader::new(client).lines().map_while(Result::ok) {
        let mut state = state.lock().unwrap();
        let _ = writeln!(client, r#"{}{{"end":true}}"#, state.reply(&command));
        if command == "watch" {
            state.followers.push(client.try_clone().unwrap());
        }
    }
}

impl State {
    fn reply(&self, command: &str) -> String {
        let silence = self.silence.map_or(Duration::ZERO, |(then, at)| then + at.elapsed());
        match command {
            "status" if silence > ALONE_AFTER => self.status.clone(),
            "status" => self.status.replace(r#""alone_ms":"#, r#""alone_ms":null,"unused":"#),
            "peers" => format!(
                "{{\"address\":\"127.0.0.1:9\",\"permanent\":true,\"proven\":true,\
                \"state\":\"in sync\",\"heard_ms\":{},\"little_endian\":false,\"backlog\":0,\
                \"bytes_in\":0,\"bytes_out\":0}}\n",
                silence.as_millis()
            ),
            "wall" | "watch" => String::from_iter(self.wall.iter().map(|(entry, since)| {
                format!("{}\n", EntryJson { age: entry.age_after(since.elapsed()), ..entry.json() })
            })),
            other => panic!("unexpected command {other:?}"),
        }
    }
}
