//! The ways in which a service reaches a gateway. Each gives both ends a [`Link`] that carries frames.

mod address;
#[cfg(any(feature = "amqp", feature = "redis"))]
mod broker;
mod link;
pub mod memory;
mod socket;
mod udp;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

pub use self::address::{Address, BadAddress, Transport, bind};
pub use self::link::{Arrival, Link};
pub(crate) use self::link::{Held, Reader, Writer};
pub use self::udp::MAX_DATAGRAM_BYTES;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The gateway's end. After an error it can be asked again. Its links outlive it.
pub trait Server: Send {
    /// The next service that dials in.
    fn accept(&mut self) -> BoxFuture<'_, io::Result<Arrival>>;

    /// The socket that it listens on, if it has one.
    fn local_address(&self) -> Option<SocketAddr> {
        None
    }
}

/// The service's end. After an error it can be asked again. Its links outlive it.
pub trait Client: Send {
    /// A link to the next gateway that it has none to. Behind a socket there is one gateway, so this waits
    /// until the last link has ended; behind a broker there may be many.
    fn connect(&mut self) -> BoxFuture<'_, io::Result<Link>>;
}

/// Asked for each handshake, so that certificates can change under a listener.
pub type ServerTls = Arc<dyn Fn() -> Arc<rustls::ServerConfig> + Send + Sync>;

/// Binds a socket now, or connects to a broker on the first `accept`. `heartbeat` paces a broker's checks.
#[cfg_attr(not(any(feature = "amqp", feature = "redis")), expect(unused_variables))]
pub fn server(address: &Address, tls: Option<ServerTls>, heartbeat: Duration) -> io::Result<Box<dyn Server>> {
    Ok(match address.transport() {
        Transport::Tcp => Box::new(socket::Listener::bind(address, None)?),
        Transport::Tls => Box::new(socket::Listener::bind(address, Some(tls.ok_or_else(no_tls)?))?),
        Transport::Udp => Box::new(udp::Listener::bind(address)?),
        #[cfg(any(feature = "amqp", feature = "redis"))]
        Transport::Amqp | Transport::Redis => Box::new(broker::Party::gateway(address, heartbeat)?),
        other => return Err(unsupported(other)),
    })
}

#[cfg_attr(not(any(feature = "amqp", feature = "redis")), expect(unused_variables))]
pub fn client(
    address: &Address,
    tls: Option<Arc<rustls::ClientConfig>>,
    heartbeat: Duration,
) -> io::Result<Box<dyn Client>> {
    let address = address.clone();
    Ok(match address.transport() {
        Transport::Tcp => link::one_at_a_time(move || socket::dial(address.clone(), None)),
        Transport::Tls => {
            let tls = tls.ok_or_else(no_tls)?;
            link::one_at_a_time(move || socket::dial(address.clone(), Some(tls.clone())))
        }
        Transport::Udp => link::one_at_a_time(move || udp::dial(address.clone())),
        #[cfg(any(feature = "amqp", feature = "redis"))]
        Transport::Amqp | Transport::Redis => Box::new(broker::Party::service(&address, heartbeat)?),
        other => return Err(unsupported(other)),
    })
}

fn no_tls() -> io::Error {
    io::Error::other("tls:// needs certificates")
}

fn unsupported(transport: Transport) -> io::Error {
    io::Error::other(format!("this program was built without the {transport} feature"))
}

async fn in_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(CONNECT_TIMEOUT, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}
