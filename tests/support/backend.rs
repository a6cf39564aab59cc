use std::convert::Infallible;
use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use rustls::{HandshakeKind, ServerConfig};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_util::task::AbortOnDropHandle;

use super::Socket;

/// An HTTP/1.1 and HTTP/2 server that counts what happens to it. It displays as its URL.
pub struct Backend {
    pub address: Option<SocketAddr>,
    url: String,
    counts: Arc<Mutex<Counts>>,
    _accepting: AbortOnDropHandle<()>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub connections: usize,
    pub open: usize,
    pub most_open: usize,
    pub resumed: usize,
    pub requests: usize,
}

/// A backend before it listens.
#[derive(Clone)]
pub struct Plan {
    handler: Arc<dyn Fn(Request) -> BoxFuture<'static, Response> + Send + Sync>,
    counts: Arc<Mutex<Counts>>,
    tls: Option<TlsAcceptor>,
}

impl Backend {
    pub fn answering<F, R>(handler: impl Fn(Request) -> F + Send + Sync + 'static) -> Plan
    where
        F: Future<Output = R> + Send + 'static,
        R: IntoResponse,
    {
        let handler = move |request| {
            let answer = handler(request);
            Box::pin(async { answer.await.into_response() }) as BoxFuture<'static, Response>
        };
        Plan { handler: Arc::new(handler), counts: Arc::default(), tls: None }
    }

    /// Returns each request as JSON. A header that is repeated is a list.
    pub fn echo() -> Plan {
        Self::answering(async |request: Request| {
            let (head, body) = request.into_parts();
            let Ok(body) = body.collect().await else { return Err(http::StatusCode::BAD_REQUEST) };
            Ok(Json(json!({
                "method": head.method.as_str(),
                "target": head.uri.path_and_query().unwrap().as_str(),
                "authority": head.uri.authority().map(ToString::to_string),
                "version": format!("{:?}", head.version),
                "headers": fields(&head.headers),
                "trailers": body.trailers().map(fields),
                "body": String::from_utf8_lossy(&body.to_bytes()),
            })))
        })
    }

    /// Accepts each WebSocket, with the last subprotocol on offer, and hands it to `session`.
    pub fn websocket<F>(
        session: impl Fn(Socket, http::request::Parts) -> F + Clone + Send + Sync + 'static,
    ) -> Plan
    where
        F: Future<Output = ()> + Send + 'static,
    {
        Self::answering(move |mut request: Request| {
            let mut response = create_response_with_body(&request, Body::empty).unwrap();
            if let Some(offers) = request.headers().get("sec-websocket-protocol") {
                let last = offers.to_str().unwrap().rsplit(", ").next().unwrap();
                response.headers_mut().insert("sec-websocket-protocol", last.parse().unwrap());
            }
            let (upgrade, session) = (hyper::upgrade::on(&mut request), session.clone());
            tokio::spawn(async move {
                let socket = WebSocketStream::from_raw_socket(
                    TokioIo::new(upgrade.await.unwrap()),
                    Role::Server,
                    None,
                );
                session(socket.await, request.into_parts().0).await;
            });
            std::future::ready(response)
        })
    }

    /// Sends each message of a WebSocket back.
    pub fn websocket_echo() -> Plan {
        Self::websocket(async |socket: Socket, _| {
            let (to, from) = socket.split();
            let _ = from.forward(to).await;
        })
    }

    /// Holds each request until the gate has a permit for it.
    pub async fn gated() -> (Self, Arc<Semaphore>) {
        let gate = Arc::new(Semaphore::new(0));
        let waiting = gate.clone();
        let plan = Self::answering(move |_| {
            let gate = waiting.clone();
            async move { gate.acquire().await.unwrap().forget() }
        });
        (plan.await, gate)
    }

    /// Answers with whatever text is put into it.
    pub fn publishing(text: &str) -> (Plan, Arc<Mutex<String>>) {
        let published = Arc::new(Mutex::new(text.to_owned()));
        let serving = published.clone();
        (Self::answering(move |_| std::future::ready(serving.lock().clone())), published)
    }

    pub fn counts(&self) -> Counts {
        *self.counts.lock()
    }

    pub fn port(&self) -> u16 {
        self.address.unwrap().port()
    }
}

fn fields(headers: &HeaderMap) -> Value {
    let text = |value: &http::HeaderValue| Value::from(value.to_str().unwrap());
    let field = |name| match headers.get_all(name).iter().collect::<Vec<_>>()[..] {
        [only] => text(only),
        ref several => several.iter().copied().map(text).collect(),
    };
    headers.keys().map(|name| (name.to_string(), field(name))).collect()
}

impl Plan {
    pub fn tls(self, config: ServerConfig) -> Self {
        Self { tls: Some(Arc::new(config).into()), ..self }
    }

    pub async fn at(self, address: &str) -> Backend {
        let listener = TcpListener::bind(address).await.unwrap();
        let address = listener.local_addr().unwrap();
        let url = if self.tls.is_some() {
            format!("https://localhost:{}", address.port())
        } else {
            format!("http://{address}")
        };
        self.accept_from(
            Some(address),
            url,
            futures_util::stream::poll_fn(move |cx| {
                listener.poll_accept(cx).map(|accepted| {
                    accepted.and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream)).ok()
                })
            }),
        )
    }

    pub fn on_socket(self, path: &Path) -> Backend {
        let listener = UnixListener::bind(path).unwrap();
        let streams = futures_util::stream::poll_fn(move |cx| {
            listener.poll_accept(cx).map(|accepted| Some(accepted.ok()?.0))
        });
        self.accept_from(None, format!("http://{}", path.display()), streams)
    }

    fn accept_from<S: AsyncRead + AsyncWrite + Unpin + Send + 'static>(
        self,
        address: Option<SocketAddr>,
        url: String,
        mut streams: impl futures_util::Stream<Item = S> + Unpin + Send + 'static,
    ) -> Backend {
        let counts = self.counts.clone();
        let accepting = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Some(stream) = futures_util::StreamExt::next(&mut streams).await {
                connections.spawn(self.clone().connection(stream));
            }
        });
        Backend { address, url, counts, _accepting: AbortOnDropHandle::new(accepting) }
    }

    async fn connection(self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        {
            let mut counts = self.counts.lock();
            counts.connections += 1;
            counts.open += 1;
            counts.most_open = counts.most_open.max(counts.open);
        }
        if let Some(tls) = &self.tls {
            if let Ok(stream) = tls.accept(stream).await {
                self.counts.lock().resumed +=
                    usize::from(stream.get_ref().1.handshake_kind() == Some(HandshakeKind::Resumed));
                self.serve(stream).await;
            }
        } else {
            self.serve(stream).await;
        }
        self.counts.lock().open -= 1;
    }

    async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let service = hyper::service::service_fn(|request: http::Request<hyper::body::Incoming>| {
            self.counts.lock().requests += 1;
            let answer = (self.handler)(request.map(Body::new));
            async { Ok::<_, Infallible>(answer.await) }
        });
        let mut builder = auto::Builder::new(TokioExecutor::new());
        builder.http2().max_header_list_size(128 * 1024);
        let _ = builder.serve_connection_with_upgrades(TokioIo::new(stream), service).await;
    }
}

impl IntoFuture for Plan {
    type Output = Backend;
    type IntoFuture = BoxFuture<'static, Backend>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.at("127.0.0.1:0"))
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url)
    }
}
