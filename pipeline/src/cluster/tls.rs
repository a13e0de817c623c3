//! Encrypts and authenticates a connection between hosts: TLS 1.3, with no certificates.
//!
//! Both ends derive two Ed25519 keys from the secret and the connection's greetings, one for the
//! caller and one for the host that answers. Each presents its own as a raw public key (RFC 7250),
//! and accepts only the other. So whoever passes the greetings on without knowing the secret can
//! neither finish the handshake nor swap one connection for another. The keys that encrypt come
//! from a fresh exchange, so a secret that leaks later does not open a recording.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, Connection, DigitallySignedStruct, DistinguishedName, Error,
    ServerConfig, SignatureScheme,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::row_socket::RowSecrets;

/// What stands before an Ed25519 seed in PKCS #8 (RFC 8410, section 7).
const PKCS8_START: [u8; 16] = [
    0x30, 0x2e, 0x02, 0x01, 0x00, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x04, 0x22, 0x04, 0x20,
];

/// The seeds of one connection's two keys.
pub(super) struct ConnectionKeys {
    pub(super) caller: [u8; 32],
    pub(super) answerer: [u8; 32],
}

impl ConnectionKeys {
    pub(super) async fn call(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let config = || {
            let own = AlwaysResolvesClientRawPublicKeys::new(key_of(&self.caller)?);
            let config = ClientConfig::builder_with_provider(provider())
                .with_protocol_versions(&[&TLS13])?
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(OnlyKey::of(&self.answerer)?))
                .with_client_cert_resolver(Arc::new(own));
            Ok::<_, Error>(Arc::new(config))
        };
        // The key says who answers. An address, unlike a name, is not sent.
        let nobody = ServerName::from(Ipv4Addr::UNSPECIFIED);
        let connector = TlsConnector::from(config().map_err(io::Error::other)?);
        Ok(connector.connect(nobody, socket).await?.into())
    }

    pub(super) async fn answer(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let config = || {
            let own = AlwaysResolvesServerRawPublicKeys::new(key_of(&self.answerer)?);
            let mut config = ServerConfig::builder_with_provider(provider())
                .with_protocol_versions(&[&TLS13])?
                .with_client_cert_verifier(Arc::new(OnlyKey::of(&self.caller)?))
                .with_cert_resolver(Arc::new(own));
            config.send_tls13_tickets = 0;
            Ok::<_, Error>(Arc::new(config))
        };
        let acceptor = TlsAcceptor::from(config().map_err(io::Error::other)?);
        Ok(acceptor.accept(socket).await?.into())
    }
}

/// Takes the socket out of a session whose handshake is over, with secrets that only that session
/// has (RFC 8446, section 7.5). No row is lost with it: none is sent until all hosts have joined.
pub(super) fn leave_for_rows(stream: TlsStream<TcpStream>) -> io::Result<(TcpStream, RowSecrets)> {
    const FROM_CALLER: &[u8] = b"EXPERIMENTAL keyship rows from the caller";
    const TO_CALLER: &[u8] = b"EXPERIMENTAL keyship rows to the caller";
    let (socket, session, labels): (_, Connection, _) = match stream {
        TlsStream::Client(stream) => {
            let (socket, session) = stream.into_inner();
            (socket, session.into(), [FROM_CALLER, TO_CALLER])
        }
        TlsStream::Server(stream) => {
            let (socket, session) = stream.into_inner();
            (socket, session.into(), [TO_CALLER, FROM_CALLER])
        }
    };
    let [sending, receiving] = labels.map(|label| {
        session.export_keying_material([0; 32], label, None).map_err(io::Error::other)
    });
    Ok((socket, RowSecrets { sending: sending?, receiving: receiving? }))
}

/// Both ends are the same release, so there is no cipher to negotiate: it is the quickest one.
fn provider() -> Arc<CryptoProvider> {
    let cipher_suites = vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256];
    Arc::new(CryptoProvider { cipher_suites, ..aws_lc_rs::default_provider() })
}

fn key_of(seed: &[u8; 32]) -> Result<Arc<CertifiedKey>, Error> {
    let der = PrivatePkcs8KeyDer::from([&PKCS8_START[..], seed].concat());
    let key = aws_lc_rs::sign::any_eddsa_type(&der)?;
    let public = key.public_key().ok_or(Error::General("a key has no public half".into()))?;
    Ok(Arc::new(CertifiedKey::new(vec![public.to_vec().into()], key)))
}

/// Accepts the holder of one key.
#[derive(Debug)]
struct OnlyKey(CertificateDer<'static>);

impl OnlyKey {
    fn of(seed: &[u8; 32]) -> Result<Self, Error> {
        Ok(Self(key_of(seed)?.end_entity_cert()?.clone().into_owned()))
    }

    fn check(&self, presented: &CertificateDer<'_>) -> Result<(), Error> {
        (*presented == self.0).then_some(()).ok_or(CertificateError::UnknownIssuer.into())
    }

    fn check_signature(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = provider().signature_verification_algorithms;
        verify_tls13_signature_with_raw_key(message, &self.0[..].into(), signed, &algorithms)
    }
}

/// The methods that the verifiers of both ends have alike.
macro_rules! checks_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("only TLS 1.3 is spoken".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.check_signature(message, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for OnlyKey {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(presented).map(|()| ServerCertVerified::assertion())
    }

    checks_signatures!();
}

impl ClientCertVerifier for OnlyKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(presented).map(|()| ClientCertVerified::assertion())
    }

    checks_signatures!();
}

/// Whether `error` means that bytes arrived which the other host did not send.
pub(super) fn is_forgery(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Error>())
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[test]
    fn each_end_accepts_only_the_key_that_it_expects() {
        let shake = |caller: [u8; 2], answerer: [u8; 2]| {
            let [caller, answerer] = [caller, answerer].map(|[caller, answerer]| ConnectionKeys {
                caller: [caller; 32],
                answerer: [answerer; 32],
            });
            keyship_store::block_on(async {
                let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
                let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
                let far = listener.accept().await.unwrap().0;
                let (called, answered) = tokio::join!(caller.call(near), answerer.answer(far));
                (called.is_ok(), answered.is_ok())
            })
        };
        assert_eq!(shake([1, 2], [1, 2]), (true, true));
        assert!(!shake([1, 2], [1, 3]).0, "another answers");
        assert!(!shake([3, 2], [1, 2]).1, "another calls");
    }
}
