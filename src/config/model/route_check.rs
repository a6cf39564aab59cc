//! Turns written routes into ones that can serve.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use frontdoor_middleware::claims_authorize::Access;
use frontdoor_middleware::forwarded_headers::Host;
use http::{HeaderName, HeaderValue, header};

use super::Definitions;
use super::route::{AuthMode, ClaimEntry, RouteEntry, RouteType};
use super::values::{header_name, method};
use crate::config::error::{At, Checked, Invalid, each, require};
use crate::config::reader::Reader;
use crate::config::target::{self, HTTP_SCHEMES, Schemes, WEBSOCKET_SCHEMES};
use crate::handlers::{Action, HandlerSettings, ProxySettings, RelaySettings, Target, is_hop_by_hop};
use crate::routes::{ErrorPage, HostPattern, Matcher, PageKind, PathPattern, Route, Template, normal_prefix};

const DEFAULT_PING_INTERVAL: Duration = Duration::from_secs(30);
const DEFAULT_MAX_MESSAGE_BYTES: usize = 16 * 1024 * 1024;
const MAX_HEADERS: usize = 100;

impl Definitions {
    pub(super) fn add_route(
        &mut self,
        mut entry: RouteEntry,
        file: &Arc<str>,
        reader: &mut Reader<'_>,
    ) -> Checked<()> {
        entry.lift_spa_header()?;
        if let Some(key) = entry.idle_key() {
            return Err(Invalid::new(format!("it has no effect on a {} route", entry.kind.name())).under(key));
        }
        require(entry.translates_to.as_deref() != Some(""), "translates_to", "it is empty")?;
        if entry.translates_to.is_none() && !matches!(entry.kind, RouteType::Microservice | RouteType::App) {
            return Err(Invalid::new("translates_to is missing"));
        }
        let (matcher, action) = match entry.kind {
            RouteType::ReverseProxy => {
                entry.proxy(HTTP_SCHEMES, reader).map(|(to, proxy)| (to, Action::Proxy(proxy)))?
            }
            RouteType::Websocket => {
                let (matcher, proxy) = entry.proxy(WEBSOCKET_SCHEMES, reader)?;
                (matcher, Action::Relay(proxy, entry.relay()?))
            }
            RouteType::StaticFiles => entry.folder(reader)?,
            RouteType::StaticFile => entry.file(reader)?,
            RouteType::App => entry.app_route()?,
            RouteType::Microservice => entry.microservice()?,
            RouteType::NotFoundPage | RouteType::ServerErrorPage => {
                self.pages.push(Arc::new(entry.page(reader)?));
                return Ok(());
            }
        };
        self.routes.push(Arc::new(entry.to_route(matcher, action, file)?));
        Ok(())
    }
}

impl RouteEntry {
    /// `headers: {x-spa-fallback: "true"}` is another way to write `spa_fallback: true`.
    fn lift_spa_header(&mut self) -> Checked<()> {
        for (name, value) in
            self.headers.extract_if(.., |name, _| name.eq_ignore_ascii_case("x-spa-fallback"))
        {
            let is_on =
                value.to_ascii_lowercase().parse::<bool>().map_err(|_| anyhow!("expected true or false"));
            self.spa_fallback |= is_on.at(name).at("headers")?;
        }
        Ok(())
    }

    pub(super) fn to_route(&self, matcher: Matcher, action: Action, file: &Arc<str>) -> Checked<Route> {
        let is_static = matches!(action, Action::Folder(_) | Action::File(_));
        let mut response_headers = if is_static { headers(&self.headers).at("headers")? } else { Vec::new() };
        response_headers.extend(headers(&self.response_headers).at("response_headers")?);
        let first_host = matcher.hosts.first().map(ToString::to_string).unwrap_or_default();
        let mut rate_limits = Vec::new();
        for (index, entry) in self.rate_limit.iter().enumerate() {
            rate_limits.push(entry.check(&rate_limits).at(index).at("rate_limit")?);
        }
        Ok(Route {
            cors: self.cors.as_ref().map(|cors| cors.check().map(Arc::new)).transpose().at("cors")?,
            rate_limits,
            max_request_bytes: self.max_request_bytes.map(|size| size.0),
            access: self.access()?,
            name: self.name.clone().unwrap_or_else(|| format!("{first_host}{}", matcher.path)),
            file: file.clone(),
            type_name: self.kind.name(),
            target: match &action {
                Action::Proxy(proxy) | Action::Relay(proxy, _) if proxy.hides_path => {
                    format!("{}/…", proxy.target)
                }
                Action::Proxy(proxy) if self.translates_to.is_none() => proxy.target.to_string(),
                Action::Microservice(settings) if self.translates_to.is_none() => {
                    settings.service.as_deref().unwrap_or("(any service)").to_owned()
                }
                _ => self.target().to_owned(),
            },
            matcher,
            may_decline: action.target().is_some_and(Target::strips_further),
            follows_auth_default: self.auth.is_none() && !is_static,
            preserve_auth_headers: self.preserve_auth_headers,
            spa_fallback: self.spa_fallback,
            handler: HandlerSettings {
                action,
                response_headers,
                compress: self.compress.unwrap_or(is_static),
            },
        })
    }

    fn access(&self) -> Checked<Access> {
        let default = (self.kind == RouteType::Microservice).then_some(AuthMode::Required);
        let mut access = if self.auth.or(default) == Some(AuthMode::Required) {
            Access::anyone().with_token()
        } else {
            Access::anyone()
        };
        if self.require_tenant {
            access = access.with_tenant();
        }
        ClaimEntry::add_all(&self.requiring_claims, access)
    }

    /// `rewrite` is the part of `translates_to` that has captures, if there is one.
    pub(super) fn matcher(&self, rewrite: Option<&str>) -> Checked<Matcher> {
        let path = self
            .path
            .as_deref()
            .ok_or_else(|| Invalid::new("path is missing; write path: / to take every path"))?;
        require(
            self.is_regex || rewrite.is_none(),
            "translates_to",
            "it has a capture, so set is_regex: true",
        )?;
        let path = match self.kind {
            _ if self.is_regex => PathPattern::regex(path, rewrite.map(Template::parse)),
            RouteType::StaticFile => normal_prefix(path).map(PathPattern::Exact),
            _ => normal_prefix(path).map(PathPattern::Prefix),
        };
        // An empty list may come from an empty variable, and must not turn into "any".
        let is_not_empty = |list: &Option<Vec<String>>| list.as_ref().is_none_or(|list| !list.is_empty());
        require(is_not_empty(&self.host), "host", "the list is empty; leave the key out to take any host")?;
        require(
            is_not_empty(&self.methods),
            "methods",
            "the list is empty; leave the key out to take any method",
        )?;
        Ok(Matcher {
            path: path.at("path")?,
            hosts: each(self.host.iter().flatten(), |host| host.parse::<HostPattern>()).at("host")?,
            methods: each(self.methods.iter().flatten(), |name| method(name)).at("methods")?,
        })
    }

    fn proxy(&mut self, schemes: Schemes, reader: &mut Reader<'_>) -> Checked<(Matcher, Arc<ProxySettings>)> {
        let pool = self.connection_pool.take();
        let (target, path) = match target::named(self.target()).at("translates_to")? {
            Some(named) => {
                require(
                    pool.is_none(),
                    "connection_pool",
                    "routes share the connections of a director or an app; set it there, or at the top",
                )?;
                named
            }
            None => {
                let (destination, path) = target::upstream(self.target(), schemes).at("translates_to")?;
                (
                    Target::Upstream(
                        destination,
                        pool.unwrap_or_default().check(reader).at("connection_pool")?.into(),
                    ),
                    path,
                )
            }
        };
        let rewrite = Template::first_capture(path).map(|_| path);
        let matcher = self.matcher(rewrite)?;
        let hides_path =
            reader.is_expanded(self.target(), self.target().len() - path.trim_start_matches('/').len());
        let settings =
            self.proxy_settings(target, if rewrite.is_some() { "" } else { path }, hides_path, &matcher)?;
        Ok((matcher, settings))
    }

    pub(super) fn proxy_settings(
        &self,
        target: Target,
        base: &str,
        hides_path: bool,
        matcher: &Matcher,
    ) -> Checked<Arc<ProxySettings>> {
        Ok(Arc::new(ProxySettings {
            prefix: matcher.path.prefix().filter(|_| !target.strips_further()).map(String::from),
            target,
            hides_path,
            base: base.into(),
            request_headers: headers(&self.headers).at("headers")?,
            preserve_host: self.preserve_host,
            rewrite_location: self.rewrite_location.unwrap_or(true),
            intercept_errors: self.intercept_errors,
            timeout: self.timeout.map(|timeout| timeout.0),
        }))
    }

    fn relay(&self) -> Checked<RelaySettings> {
        let max_message_bytes =
            self.max_message_bytes.map_or(DEFAULT_MAX_MESSAGE_BYTES, |size| size.0 as usize);
        require(max_message_bytes > 0, "max_message_bytes", "it must be at least 1")?;
        Ok(RelaySettings {
            max_message_bytes,
            ping_interval: self.ping_interval.map_or(DEFAULT_PING_INTERVAL, |t| t.0),
        })
    }

    /// What stands before the first capture is the folder, and no request gets out of it.
    fn folder(&self, reader: &Reader<'_>) -> Checked<(Matcher, Action)> {
        let text = self.target();
        let (folder, rewrite) =
            Template::first_capture(text).map_or((text, None), |at| (&text[..at], Some(&text[at..])));
        require(!folder.is_empty() && !text.contains("://"), "translates_to", "expected a folder")?;
        Ok((self.matcher(rewrite)?, Action::Folder(reader.resolve(Path::new(folder)))))
    }

    fn file(&self, reader: &Reader<'_>) -> Checked<(Matcher, Action)> {
        let is_one_file = Template::first_capture(self.target()).is_none() && !self.target().contains("://");
        require(is_one_file, "translates_to", "expected one file; captures need type: static_files")?;
        Ok((self.matcher(None)?, Action::File(reader.resolve(Path::new(self.target())))))
    }

    fn page(mut self, reader: &mut Reader<'_>) -> Checked<ErrorPage> {
        self.path.get_or_insert_with(|| "/".into());
        Ok(ErrorPage {
            kind: if self.kind == RouteType::NotFoundPage {
                PageKind::NotFound
            } else {
                PageKind::ServerError
            },
            matcher: self.matcher(None)?,
            html: reader
                .parse(&[Path::new(self.target())], |html| Ok(html[0].clone()))
                .at("translates_to")?,
        })
    }
}

impl ClaimEntry {
    pub(super) fn add_all(claims: &[Self], access: Access) -> Checked<Access> {
        let add = |access, (index, claim): (usize, &Self)| claim.add_to(access).at(index);
        claims.iter().enumerate().try_fold(access, add).at("requiring_claims")
    }

    fn add_to(&self, access: Access) -> Checked<Access> {
        let (name, value) = (
            if self.name.eq_ignore_ascii_case("scope") { "scope" } else { &self.name },
            self.value.as_deref(),
        );
        require(!name.is_empty(), "type", "it is empty")?;
        require(value != Some(""), "value", "it is empty")?;
        let is_several = name == "scope" && value.is_some_and(|scopes| scopes.contains(' '));
        require(!is_several, "value", "it names several scopes; write one requirement for each")?;
        Ok(access.with_claim(name, value))
    }
}

pub(super) fn headers(written: &BTreeMap<String, String>) -> Checked<Vec<(HeaderName, HeaderValue)>> {
    if written.len() > MAX_HEADERS {
        return Err(Invalid::new(format!("there are more than {MAX_HEADERS}")));
    }
    for name in written.keys() {
        let spellings = written.keys().filter(|other| other.eq_ignore_ascii_case(name)).count();
        require(spellings == 1, name, "it is set twice, in different case")?;
    }
    written.iter().map(|(name, value)| one_header(name, value).at(name)).collect()
}

fn one_header(name: &str, value: &str) -> Result<(HeaderName, HeaderValue)> {
    let name = header_name(name)?;
    ensure!(
        !is_hop_by_hop(&name) && name != header::CONTENT_LENGTH,
        "the gateway sets this header for each connection"
    );
    let value =
        HeaderValue::from_str(value).ok().context("the value has a line break or a control character")?;
    ensure!(name != header::HOST || Host::parse(value.clone()).is_some(), "the value is not a host");
    Ok((name, value))
}
