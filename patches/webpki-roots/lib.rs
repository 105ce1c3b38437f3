//! Stands in for the crate of Mozilla's authorities, and lists none.
//!
//! sqlx has no way to trust only the authorities that it is given: it adds them to this list, or to the system's.

pub const TLS_SERVER_ROOTS: &[rustls_pki_types::TrustAnchor<'static>] = &[];
