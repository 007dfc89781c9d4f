//! `dazibao web`: the wall as a live page, and the node's metrics. It is a client of the control
//! socket, in a process of its own, so it may allocate and the relay pays nothing for it.

pub mod command;
mod events;
mod guard;
mod http;
mod json;
mod link;
mod metrics;
mod panel;
mod request;
mod routes;
mod status;
mod wall_cache;

use std::cell::Cell;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use async_io::{Async, Timer};
use dazibao::os::error::{Context, Result};
use smol::future::yield_now;
use smol::{LocalExecutor, Task};

pub use self::guard::Origin;
use self::http::Connection;
use self::link::Link;
use self::panel::Panel;
use self::routes::Site;
use self::wall_cache::WallCache;

const MAX_CONNECTIONS: usize = 128;
/// Places that open pages keep when all are taken. The rest are kept for other requests.
const VIEWER_PLACES: usize = 96;
/// The pause after a failed accept, which is likely to fail again until a connection closes.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// What to serve, and where.
pub struct Options {
    /// The address to listen on.
    pub listen: SocketAddr,
    /// The node's state folder, if it is not the default one.
    pub state_dir: Option<PathBuf>,
    /// Whether visitors may replace the node's entry.
    pub allow_post: bool,
    /// The origins, beside this machine's addresses, at which they see the page.
    pub origins: Vec<Origin>,
}

/// Serves until the process is killed. Only starting can fail: the node may come and go.
pub fn run(options: Options) -> Result<()> {
    let Options { listen, state_dir, allow_post, origins } = options;
    let listener =
        Async::<TcpListener>::bind(listen).context(format_args!("cannot listen on {listen}"))?;
    let address = listener.get_ref().local_addr().context("cannot read our own address")?;
    log::info!("serving http://{address}/");
    if allow_post && !address.ip().is_loopback() {
        log::warn!("anyone who can reach {address} can post as this node");
    }

    // Above 0, which means "from the start", and far from overflow.
    let [a, b, c, d, e, f, ..] = dazibao::os::seed()?;
    let wall_cache = WallCache::new(u64::from_be_bytes([0, 1, a, b, c, d, e, f]));
    let link = Link::new(state_dir, wall_cache);
    let site = Site { link, panel: Panel::new(), allow_post, origins };
    let executor = LocalExecutor::new();
    spawn(&executor, Box::pin(site.link.keep_following())).detach();
    spawn(&executor, Box::pin(site.link.keep_reading())).detach();
    spawn(&executor, Box::pin(site.panel.keep_fresh(&site.link, allow_post))).detach();
    smol::block_on(executor.run(accept(&listener, &site, &executor)));
    Ok(())
}

/// Tasks are boxed so that the executor's code is compiled once for all of them.
fn spawn<'a>(
    executor: &LocalExecutor<'a>,
    task: Pin<Box<dyn Future<Output = ()> + 'a>>,
) -> Task<()> {
    executor.spawn(task)
}

/// A connection being served. Dropping it closes the connection.
struct Place {
    task: Task<()>,
    is_viewer: Rc<Cell<bool>>,
}

async fn accept<'a>(listener: &Async<TcpListener>, site: &'a Site, executor: &LocalExecutor<'a>) {
    let mut places = Vec::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            Timer::after(ACCEPT_PAUSE).await;
            continue;
        };
        make_room(&mut places);
        let is_viewer = Rc::new(Cell::new(false));
        let flag = is_viewer.clone();
        let serve = async move { site.serve(Connection::new(stream), &flag).await };
        places.push(Place { task: spawn(executor, Box::pin(serve)), is_viewer });
        // Let it be served before a crowd behind it can take its place.
        yield_now().await;
    }
}

/// A newcomer is never turned away, or stuck clients could lock everyone out. The oldest
/// connection of the kind that has more than its share goes instead; a page resumes by itself.
fn make_room(places: &mut Vec<Place>) {
    places.retain(|place| !place.task.is_finished());
    if places.len() < MAX_CONNECTIONS {
        return;
    }
    let too_many_viewers =
        places.iter().filter(|place| place.is_viewer.get()).count() > VIEWER_PLACES;
    let oldest = places.iter().position(|place| place.is_viewer.get() == too_many_viewers);
    places.remove(oldest.unwrap_or(0));
}
