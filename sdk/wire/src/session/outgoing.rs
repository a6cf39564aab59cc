use std::borrow::Cow;
use std::pin::{Pin, pin};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use http::Response;
use http_body::Body;
use http_body_util::BodyExt;

use super::stream::Stream;
use super::{BODIES_WAIT_AT, Connection, HEADS_WAIT_AT};
use crate::Reason;
use crate::frame::{Frame, Piece, Side};
use crate::transport::MAX_DATAGRAM_BYTES;

/// Small enough that the frames of other streams get their turn.
const MAX_PIECE_BYTES: usize = 64 << 10;

/// What a body has yielded already, if anything.
type Polled<E> = Option<Option<Result<http_body::Frame<Bytes>, E>>>;

/// What this end sends on a stream: a request's body in a gateway, a response in a service.
///
/// A service that drops it before the response has ended fails the request.
#[derive(Debug)]
pub struct Outgoing {
    pub(super) connection: Connection,
    pub(super) stream: Arc<Stream>,
}

/// Learns that a request was cancelled.
#[derive(Clone, Debug)]
pub struct Cancellation(Arc<Stream>);

impl Cancellation {
    pub fn reason(&self) -> Option<Reason> {
        self.0.flow.lock().outcome?.err()
    }

    /// Never resolves for a request that ends well.
    pub async fn cancelled(&self) -> Reason {
        self.0.wait_for(|flow| flow.outcome?.err()).await
    }
}

impl Outgoing {
    pub fn cancellation(&self) -> Cancellation {
        Cancellation(self.stream.clone())
    }

    pub fn cancel(&self, reason: Reason) {
        self.connection.cancel(self.stream.id, reason);
    }

    /// Sends a body to its end, or until the stream is over. If the body fails, the caller cancels.
    pub async fn send_body<B: Body<Data = Bytes>>(&self, body: B) -> Result<(), B::Error> {
        self.unless_over(self.pump(pin!(body), None)).await.unwrap_or(Ok(()))
    }

    /// Returns whether all of the response was sent.
    pub async fn respond<B: Body<Data = Bytes>>(self, response: Response<B>) -> Result<bool, B::Error> {
        let sending = async {
            let (head, body) = response.into_parts();
            let (mut body, mut polled) = (pin!(body), None);
            let whole = if body.is_end_stream() {
                Some(Bytes::new())
            } else if self.connection.is_datagram() {
                Some(gather(body.as_mut()).await?.into())
            } else {
                polled = body.frame().now_or_never();
                take_if_whole(&mut polled, body.is_end_stream())
            };
            let frame = Frame::Response {
                stream: self.stream.id,
                status: head.status.as_u16(),
                headers: Cow::Borrowed(&head.headers),
                body: Piece { data: whole.as_deref().unwrap_or_default(), is_last: whole.is_some() },
            };
            self.push(HEADS_WAIT_AT, frame, whole.is_some()).await;
            if whole.is_some() { Ok(()) } else { self.pump(body, polled).await }
        };
        self.unless_over(sending).await.transpose()?;
        Ok(self.stream.flow.lock().outcome == Some(Ok(())))
    }

    async fn unless_over<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            _ = self.stream.wait_for(|flow| flow.outcome) => None,
            output = work => Some(output),
        }
    }

    async fn pump<B: Body<Data = Bytes>>(
        &self,
        mut body: Pin<&mut B>,
        mut polled: Polled<B::Error>,
    ) -> Result<(), B::Error> {
        let (stream, from) = (self.stream.id, self.connection.0.side);
        loop {
            // A body that is always ready must not keep the thread from the writer.
            tokio::task::consume_budget().await;
            let next = if let Some(next) = polled.take() { next } else { body.frame().await };
            let Some(frame) = next.transpose()? else {
                self.send_data(&[], true).await;
                return Ok(());
            };
            let is_last = body.is_end_stream() || frame.is_trailers();
            match frame.into_data().map_err(http_body::Frame::into_trailers) {
                Ok(data) => self.send_data(&data, is_last).await,
                Err(trailers) => {
                    let frame = Frame::Trailers { stream, from, trailers: trailers.unwrap_or_default() };
                    self.push(BODIES_WAIT_AT, frame, true).await;
                }
            }
            if is_last {
                return Ok(());
            }
        }
    }

    async fn send_data(&self, mut data: &[u8], ends_body: bool) {
        let (stream, from) = (self.stream.id, self.connection.0.side);
        loop {
            let wanted = data.len().min(MAX_PIECE_BYTES);
            let granted = self.stream.wait_for(|flow| {
                let granted = wanted.min(flow.credit);
                flow.credit -= granted;
                (granted > 0 || wanted == 0).then_some(granted)
            });
            let (now, later) = data.split_at(granted.await);
            let body = Piece { data: now, is_last: ends_body && later.is_empty() };
            self.push(BODIES_WAIT_AT, Frame::Data { stream, from, body }, body.is_last).await;
            data = later;
            if data.is_empty() {
                return;
            }
        }
    }

    async fn push(&self, room: usize, frame: Frame<'_>, is_last: bool) {
        let connection = &self.connection;
        let pushed = connection.with_room(room, |state| match state.streams.contains_key(&self.stream.id) {
            true => connection.push(state, &frame),
            false => Ok(()),
        });
        if pushed.await.is_err() {
            self.cancel(Reason::PayloadLimitExceeded);
        } else if is_last && connection.0.side == Side::Service {
            connection.conclude(self.stream.id, Ok(()));
        }
    }
}

/// A small body that is ready travels in the frame of its head.
fn take_if_whole<E>(polled: &mut Polled<E>, has_ended: bool) -> Option<Bytes> {
    let Some(Some(Ok(frame))) = polled else { return None };
    frame.data_mut().filter(|data| has_ended && data.len() <= MAX_PIECE_BYTES).map(std::mem::take)
}

/// The body, or enough of it to be too much for a datagram.
async fn gather<B: Body<Data = Bytes>>(body: B) -> Result<Vec<u8>, B::Error> {
    let (mut body, mut whole) = (pin!(body), Vec::new());
    while whole.len() < MAX_DATAGRAM_BYTES {
        let Some(frame) = body.frame().await.transpose()? else { break };
        let data = frame.into_data().unwrap_or_default();
        whole.extend_from_slice(&data[..data.len().min(MAX_DATAGRAM_BYTES)]);
    }
    Ok(whole)
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        let is_open = self.stream.flow.lock().outcome.is_none();
        if is_open && self.connection.0.side == Side::Service {
            self.cancel(Reason::Failed);
        }
    }
}
