//! The admin port: metrics, health, the API and the status page.
//!
//! One thread moves the bytes of all connections without waiting for any. Answers are worked out on
//! others. All of them give way to the workers.

mod api;
mod guard;
mod http;
mod prometheus;
mod readings;
mod routes;
#[cfg(test)]
mod tests;

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};

pub(crate) use self::guard::CHANGE_HEADER;
use self::http::{Request, Response};
use self::readings::KernelDrops;
use crate::control::Control;

const CONNECTIONS: usize = 64;

/// With the listener's and the runtime's own.
pub(crate) const DESCRIPTORS: usize = CONNECTIONS + 8;

/// Requests that search the tables or change something, at one time.
const SEARCHES: usize = 2;

const READ_TIME: Duration = Duration::from_secs(10);
const WRITE_TIME: Duration = Duration::from_secs(30);

/// Serves until it is dropped.
pub(crate) struct AdminThread {
    thread: Option<(oneshot::Sender<()>, thread::JoinHandle<()>)>,
    listener: RawFd,
}

struct Service {
    control: Arc<Control>,
    searches: Arc<Semaphore>,
    kernel_drops: KernelDrops,
}

impl AdminThread {
    /// `askers` have asked the binary before for the upgrade that started this one.
    pub(crate) fn start(
        listener: std::net::TcpListener,
        askers: Vec<std::net::TcpStream>,
        control: Arc<Control>,
    ) -> io::Result<Self> {
        let (address, descriptor) = (listener.local_addr()?, listener.as_raw_fd());
        listener.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("mayday-admin")
            .max_blocking_threads(CONNECTIONS)
            .build()?;
        let listener = {
            let _context = runtime.enter();
            TcpListener::from_std(listener)?
        };
        let service = Service {
            control,
            searches: Arc::new(Semaphore::new(SEARCHES)),
            kernel_drops: KernelDrops::default(),
        };
        runtime.spawn(accept(listener, Arc::new(service)));
        for asker in askers {
            runtime.spawn(async {
                let mut stream = TcpStream::from_std(asker)?;
                timeout(WRITE_TIME, api::upgraded().write(&mut stream, false)).await?
            });
        }
        let (stop, stopped) = oneshot::channel();
        let thread = thread::Builder::new()
            .name("mayday-admin".into())
            .spawn(move || {
                crate::io::lower_priority();
                let _ = runtime.block_on(stopped);
            })?;
        tracing::info!("the status page is at http://{address}/");
        Ok(Self {
            thread: Some((stop, thread)),
            listener: descriptor,
        })
    }

    /// It is open for as long as the thread runs.
    pub(crate) fn listener(&self) -> RawFd {
        self.listener
    }
}

impl Drop for AdminThread {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}

async fn accept(listener: TcpListener, service: Arc<Service>) {
    // Oldest first, each with whether its answer is being worked out.
    let mut open: Vec<(JoinHandle<()>, Arc<AtomicBool>)> = Vec::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely out of descriptors.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        open.retain(|(task, _)| !task.is_finished());
        if open.len() >= CONNECTIONS {
            // Or silent clients could keep all others out.
            let Some(oldest) = open.iter().position(|(_, is_busy)| !is_busy.load(Relaxed)) else {
                continue;
            };
            let (task, _) = open.remove(oldest);
            task.abort();
            let _ = task.await;
        }
        let is_busy = Arc::new(AtomicBool::new(false));
        let task = tokio::spawn(serve(stream, Arc::clone(&service), Arc::clone(&is_busy)));
        open.push((task, is_busy));
    }
}

/// One request for each connection.
async fn serve(mut stream: TcpStream, service: Arc<Service>, is_busy: Arc<AtomicBool>) {
    let (is_head, response) = match timeout(READ_TIME, Request::read(&mut stream)).await {
        Ok(Ok(request)) => (
            request.method == "HEAD",
            answer(request, &stream, service, &is_busy).await,
        ),
        Ok(Err(refusal)) => (false, refusal),
        Err(_) => return,
    };
    // Nobody is left to tell of a failure.
    let _ = timeout(WRITE_TIME, response.write(&mut stream, is_head)).await;
}

async fn answer(
    mut request: Request,
    stream: &TcpStream,
    service: Arc<Service>,
    is_busy: &AtomicBool,
) -> Response {
    let shared = service.control.shared();
    let token = (shared.config.admin.as_ref()).and_then(|admin| admin.token.as_ref());
    let route = match routes::find(&request) {
        Ok(route) => route,
        Err(refusal) => return refusal,
    };
    if let Err(refusal) = guard::check(&request, route.access, token) {
        return refusal;
    }
    let turn = match route.access.takes_turns() {
        true => Arc::clone(&service.searches).acquire_owned().await.ok(),
        false => None,
    };
    if route.access == guard::Access::Change {
        request.connection = stream.as_fd().try_clone_to_owned().ok();
    }
    is_busy.store(true, Relaxed);
    let response = spawn_blocking(move || (route.answer)(&service, &request)).await;
    is_busy.store(false, Relaxed);
    drop(turn);
    match response {
        Ok(Ok(response) | Err(response)) => response,
        Err(_) => Response::error(500, "a fault in Mayday; its log says where"),
    }
}
