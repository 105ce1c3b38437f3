//! What every request passes through: its id, the check on browsers, and the limit on calls in flight.

use std::{net::IpAddr, sync::Arc, time::Instant};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, Method, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use tokio::sync::Semaphore;
use tracing::Instrument;

use crate::{
    engine::Engine,
    error::{Code, Error, Result},
    metrics::METRICS,
};

const REQUEST_ID: &str = "x-request-id";

#[derive(Clone)]
pub(super) struct Guard {
    engine: Arc<Engine>,
    in_flight: Arc<Semaphore>,
}

impl Guard {
    pub(super) fn new(engine: Arc<Engine>) -> Self {
        Self { in_flight: Arc::new(Semaphore::new(engine.settings.api.max_in_flight)), engine }
    }

    async fn run(&self, request: Request, next: Next) -> Result<Response> {
        let (path, reads) = (request.uri().path(), request.method() == Method::GET);
        refuse_other_sites(request.headers(), reads && path == "/", &self.engine.settings.api.allowed_hosts)?;
        // On-call must be able to look at an overloaded daemon.
        if !path.starts_with("/v1/") || path == "/v1/status" {
            return Ok(next.run(request).await);
        }
        let Ok(permit) = self.in_flight.clone().try_acquire_owned() else {
            let limit = self.engine.settings.api.max_in_flight;
            return Err(Code::RateLimited.because(format!(
                "{limit} calls are in progress, which is the limit (`api.max_in_flight`). Retry shortly."
            )));
        };
        let foreground = (!reads).then(|| self.engine.foreground.enter());
        // In a task of its own, so that a caller who hangs up cannot stop an operation half way.
        let call = async move {
            let _held = (permit, foreground);
            next.run(request).await
        };
        self.engine.tasks.spawn(call.in_current_span()).await.map_err(Error::from)
    }
}

pub(super) async fn admit(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let given = request.headers().get(REQUEST_ID).and_then(|id| id.to_str().ok());
    let given = given.filter(|id| {
        (1..=64).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    });
    let id = given.map_or_else(|| format!("{:016x}", rand::random::<u64>()), str::to_owned);
    let (span, started) = (
        tracing::error_span!("call", request_id = id, method = %request.method(), path = request.uri().path()),
        Instant::now(),
    );
    let is_probe = request.uri().path() == "/readyz";
    let mut response = async { guard.run(request, next).await.into_response() }.instrument(span.clone()).await;
    let status = response.status().as_u16();
    if let Some(error) = response.extensions().get::<Error>().filter(|error| error.is_ours() && !is_probe) {
        tracing::warn!(parent: &span, code = error.code.name(), "{}", crate::text::printable(&error.detail));
    }
    tracing::debug!(parent: &span, status, ms = started.elapsed().as_secs_f64() * 1000.0, "answered");
    METRICS.requests.with_label_values(&[format!("{}xx", status / 100)]).inc();
    response
        .headers_mut()
        .extend(HeaderValue::from_str(&id).ok().map(|id| (header::HeaderName::from_static(REQUEST_ID), id)));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// A page on another site can make the user's browser send requests to loopback, and with DNS rebinding read the answers.
/// Browsers say where such a request comes from; other clients send none of these headers but `Host`.
fn refuse_other_sites(headers: &HeaderMap, is_status_page: bool, allowed_hosts: &[String]) -> Result<()> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let is_ours = |host: &str| {
        let is_loopback = host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|address| address.is_loopback());
        is_loopback
            || host.eq_ignore_ascii_case("localhost")
            || allowed_hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(host))
    };
    if let Some(host) =
        text("host").filter(|host| !host.parse::<Authority>().is_ok_and(|authority| is_ours(authority.host())))
    {
        return Err(Code::Forbidden.because(format!("The Host {host:?} is not a name of this daemon. Call it by its loopback address, or add the name to `api.allowed_hosts`.")));
    }
    let other_origin =
        text("origin").is_some_and(|origin| origin.split_once("://").map(|(_, host)| host) != text("host"));
    let other_site = text("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none");
    if other_origin || (other_site && !is_status_page) {
        return Err(Code::Forbidden.because(
            "A web page on another site may not call this API. Call it from a program, or from its own status page.",
        ));
    }
    Ok(())
}
