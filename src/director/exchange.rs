//! One request, from the queue to a backend, and on to the next if that one fails.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::response::Response;
use frontdoor_middleware::Refusal;
use frontdoor_middleware::forwarded_headers::Client;
use http::request::Parts;
use http::{Uri, header};

use super::backend::Backend;
use super::held::{HeldBody, HeldStream, upstream_error};
use super::queue::{Admission, Unit, Waiter};
use super::{Director, DirectorSettings, Options};
use crate::refusals::{body_broke_off, target_too_long};
use crate::stream::Stream;
use crate::upstream::{
    Destination, Prefetched, Protocol, SMALL_BODY_BYTES, SMALL_BODY_WAIT, Upload, UpstreamError, below,
    spool, stated_length,
};

pub struct Answer {
    pub response: Response,
    /// After a 101. It holds the backend's unit.
    pub tunnel: Option<Box<dyn Stream>>,
    backend: Arc<Backend>,
}

impl Answer {
    /// Where it came from, and the base path there.
    pub fn origin(&self) -> (&Destination, &str) {
        (&self.backend.settings.destination, &self.backend.settings.base)
    }
}

struct Exchange<'a> {
    settings: &'a DirectorSettings,
    head: &'a mut Parts,
    /// Before a backend's base is put in front.
    target: Uri,
    has_own_host: bool,
    upload: Upload,
    timeout: Duration,
    is_handshake: bool,
    has_broken_one: bool,
}

impl Director {
    /// The target is a path. With no `Host`, an HTTP backend gets its own name and a FastCGI one the client's.
    /// `timeout` is the route's, and replaces those for reading and writing.
    pub async fn send(
        self: &Arc<Self>,
        head: &mut Parts,
        mut body: Body,
        timeout: Option<Duration>,
        is_handshake: bool,
    ) -> Result<Answer, Refusal> {
        let settings = self.settings.load_full();
        let options = &settings.options;
        let [read_timeout, write_timeout] =
            [options.read_timeout, options.write_timeout].map(|own| timeout.unwrap_or(own));
        // PHP needs the length, and would run a script on half a body. Nor can a slow client hold a worker then.
        if !body.is_end_stream()
            && settings.backends.iter().any(|one| one.destination.protocol == Protocol::FastCgi)
        {
            let length;
            (body, length) = Box::pin(spool(body, read_timeout, &self.spare_folder)).await?;
            head.headers.insert(header::CONTENT_LENGTH, length.into());
        }
        let mut unit = match self.admit(settings.pin.wish(&head.headers), options)? {
            Admission::Now(unit) => unit,
            Admission::Later(waiter) => Box::pin(wait_and_watch(waiter, options, &mut body)).await?,
        };
        let mut exchange = Exchange {
            settings: &settings,
            target: head.uri.clone(),
            has_own_host: head.headers.contains_key(header::HOST),
            upload: Upload::new(body, head.method.is_idempotent()).with_write_timeout(write_timeout),
            head,
            timeout: read_timeout,
            is_handshake,
            has_broken_one: false,
        };
        let mut retries = 0;
        loop {
            let backend = unit.backend.clone();
            exchange.address(&backend)?;
            let error = match exchange.attempt(unit).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            let destination = &backend.settings.destination;
            if !exchange.may_move_on(&error) {
                return Err(error.refusal(destination));
            }
            if retries == options.max_retry_count {
                return Err(
                    self.drop_request(options, format_args!("its retries are spent; {destination}: {error}"))
                );
            }
            retries += 1;
            self.stats.retries.inc();
            unit = match self.admit(None, options)? {
                Admission::Now(unit) => unit,
                Admission::Later(waiter) => Box::pin(waiter.wait(options)).await?,
            };
        }
    }
}

/// That a client has left shows only behind what it has sent, so the start of its body is read meanwhile.
async fn wait_and_watch(waiter: Waiter, options: &Options, body: &mut Body) -> Result<Unit, Refusal> {
    if body.is_end_stream() {
        return waiter.wait(options).await;
    }
    let mut prefetched = Prefetched::new(std::mem::take(body));
    let unit = tokio::select! {
        unit = waiter.wait(options) => unit,
        Err(_) = prefetched.fill(SMALL_BODY_BYTES) => Err(body_broke_off()),
    };
    *body = prefetched.into_body();
    unit
}

impl Exchange<'_> {
    fn address(&mut self, backend: &Backend) -> Result<(), Refusal> {
        self.head.uri = below(&backend.settings.base, &self.target).ok_or_else(target_too_long)?;
        if !self.has_own_host {
            let public = backend.is_fastcgi().then(|| self.head.extensions.get::<Client>()?.host()).flatten();
            self.head
                .headers
                .insert(header::HOST, public.map_or(backend.pool.host(), |host| host.header_value()).clone());
        }
        Ok(())
    }

    /// A backend that fails is offline before its unit goes back, so no one in the queue gets that.
    async fn attempt(&mut self, unit: Unit) -> Result<Answer, UpstreamError> {
        let backend = unit.backend.clone();
        let outcome = tokio::select! {
            biased;
            outcome = self.ask(&backend) => outcome,
            () = backend.removal.cancelled() => Err(UpstreamError::Broken(anyhow::anyhow!("the backend was removed"))),
        };
        let (mut response, has_all, tunnel) = outcome.inspect_err(|error| {
            // If a second backend breaks on the same request, that is more likely the request's doing.
            if !(matches!(error, UpstreamError::Broken(_))
                && std::mem::replace(&mut self.has_broken_one, true))
            {
                unit.blame(error, &self.upload);
            }
        })?;
        let is_https =
            || self.head.extensions.get::<Client>().is_some_and(|client| client.scheme() == "https");
        let pin = &self.settings.pin;
        if let Some(cookie) = pin
            .cookie
            .as_ref()
            .and_then(|_| pin.cookie_for(&backend.settings.name, &self.head.headers, is_https()))
        {
            response.headers_mut().append(header::SET_COOKIE, cookie);
        }
        Ok(match tunnel {
            Some(stream) => {
                Answer { response, tunnel: Some(Box::new(HeldStream::new(stream, unit))), backend }
            }
            None if has_all => Answer { response, tunnel: None, backend },
            None => Answer {
                response: response.map(|body| HeldBody::around(body, unit, &self.upload)),
                tunnel: None,
                backend,
            },
        })
    }

    /// The response, whether all of it has arrived, and the connection after a 101.
    async fn ask(
        &mut self,
        backend: &Backend,
    ) -> Result<(Response, bool, Option<Box<dyn Stream>>), UpstreamError> {
        if self.is_handshake && !backend.is_fastcgi() {
            let (response, tunnel) =
                Box::pin(backend.pool.upgrade(&mut self.head.clone(), self.timeout)).await?;
            return Ok((response, false, tunnel));
        }
        let scripts = &self.settings.scripts;
        let mut response =
            backend.send(self.head, &self.upload, self.timeout, |path| scripts.script_for(path)).await?;
        let length = response.body().size_hint().exact().or_else(|| stated_length(response.headers()));
        if length.is_none_or(|length| length == 0 || length > SMALL_BODY_BYTES as u64) {
            let has_all = response.body().is_end_stream();
            return Ok((response, has_all, None));
        }
        // Until it has been passed on, a response that breaks off can still be asked of another backend.
        let mut body = Prefetched::new(std::mem::take(response.body_mut()));
        if let Ok(Err(error)) = tokio::time::timeout(SMALL_BODY_WAIT, body.fill(SMALL_BODY_BYTES)).await {
            return Err(match upstream_error(&error) {
                Some(UpstreamError::Stalled(limit)) => UpstreamError::Stalled(*limit),
                Some(UpstreamError::BadOutput(cause)) => {
                    UpstreamError::BadOutput(std::io::Error::other(cause.to_string()))
                }
                _ => UpstreamError::Broken(anyhow::Error::msg(error.to_string())),
            });
        }
        let has_all = body.is_whole();
        Ok((response.map(|_| body.into_body()), has_all, None))
    }

    fn may_move_on(&self, error: &UpstreamError) -> bool {
        let is_safe = match error {
            UpstreamError::Unreachable(_) | UpstreamError::ConnectTimeout(_) => true,
            UpstreamError::Broken(_) | UpstreamError::Stale(_) => self.head.method.is_idempotent(),
            _ => false,
        };
        is_safe && self.upload.can_be_sent()
    }
}
