//! Setting up outgoing HTTP, for the client and the webhook.

/// Chooses the cryptography for every TLS connection of this process, unless the program around us has.
pub(crate) fn install_crypto() {
    #[allow(
        deprecated,
        reason = "it lacks post-quantum key exchange, but the other provider adds minutes to each build"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
}

/// A builder for calls to `url`. Loopback never goes through a proxy, and plain HTTP needs no certificates on the machine.
pub(crate) fn client(url: &str) -> reqwest::ClientBuilder {
    install_crypto();
    let (mut builder, url) =
        (reqwest::Client::builder().connect_timeout(std::time::Duration::from_secs(10)), reqwest::Url::parse(url).ok());
    if url.as_ref().is_some_and(|url| url.scheme() == "http") {
        builder = builder.tls_certs_only([]);
    }
    if url
        .as_ref()
        .and_then(reqwest::Url::host_str)
        .is_some_and(|host| host.starts_with("127.") || host == "localhost" || host == "[::1]")
    {
        builder = builder.no_proxy();
    }
    builder
}
