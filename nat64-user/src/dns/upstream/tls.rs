//! Which TLS servers are trusted.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

/// How many certificates of a chain may each show that the time is later still.
const MAX_STEPS: usize = 4;

/// The certificate authorities that vouch for servers. The default is none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Authorities(Vec<CertificateDer<'static>>);

impl Authorities {
    /// Those in a PEM file, or else the system's.
    pub fn load(file: Option<&Path>) -> Result<Self, String> {
        let certificates = match file {
            Some(file) => CertificateDer::pem_file_iter(file)
                .and_then(Iterator::collect)
                .map_err(|error| format!("cannot read {}: {error}", file.display()))?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        match (certificates.is_empty(), file) {
            (false, _) => Ok(Self(certificates)),
            (true, Some(file)) => Err(format!("{} has no certificate in PEM form", file.display())),
            (true, None) => {
                Err("the system trusts no certificate authority; install ca-certificates".into())
            }
        }
    }

    pub(super) fn client_config(&self) -> io::Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.0.iter().cloned());
        // The other provider has post-quantum key exchange, but takes a far larger C library.
        #[allow(deprecated)]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider.clone());
        let builder = builder.with_safe_default_protocol_versions().map_err(io::Error::other)?;
        let roots = Arc::new(roots);
        // With no authority there is no verifier to build, and no server is trusted.
        let builder =
            match WebPkiServerVerifier::builder_with_provider(roots.clone(), provider).build() {
                Ok(usual) => {
                    builder.dangerous().with_custom_certificate_verifier(Arc::new(Verifier(usual)))
                }
                Err(_) => builder.with_root_certificates(roots),
            };
        Ok(builder.with_no_client_auth())
    }
}

/// The usual checks, except that a certificate from the future is judged at the start of its validity.
/// Authorities do not sign ahead, so it shows that the clock is behind, and the host may need this
/// server to find its time server.
#[derive(Debug)]
struct Verifier(Arc<WebPkiServerVerifier>);

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verify = |time| self.0.verify_server_cert(own, chain, name, ocsp, time);
        (0..MAX_STEPS).fold(verify(now), |verdict, _| match verdict {
            Err(Error::InvalidCertificate(CertificateError::NotValidYetContext {
                not_before,
                ..
            })) => verify(not_before),
            verdict => verdict,
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
