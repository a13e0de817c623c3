//! The certificate, which is read again when its files change.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use keyship_reader::{Error, ErrorKind, Result};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};

pub(crate) struct Certificate {
    files: [PathBuf; 2],
    modified: [Option<SystemTime>; 2],
    pub(crate) acceptor: TlsAcceptor,
}

impl Certificate {
    pub(crate) fn load(chain: PathBuf, key: PathBuf) -> Result<Self> {
        let files = [chain, key];
        Ok(Self { modified: modified(&files), acceptor: acceptor(&files)?, files })
    }

    /// Takes up renewed files. While they do not fit together, the old certificate stays.
    pub(crate) fn renew(&mut self) {
        let now = modified(&self.files);
        if std::mem::replace(&mut self.modified, now) != now {
            match acceptor(&self.files) {
                Ok(acceptor) => self.acceptor = acceptor,
                Err(error) => tracing::warn!(%error, "keeping the old certificate"),
            }
        }
    }
}

fn modified(files: &[PathBuf; 2]) -> [Option<SystemTime>; 2] {
    files.each_ref().map(|file| fs::metadata(file).and_then(|file| file.modified()).ok())
}

fn acceptor([chain_file, key_file]: &[PathBuf; 2]) -> Result<TlsAcceptor> {
    let wrong = |file: &Path, cause: &str| {
        Error::new(ErrorKind::FixCall, format_args!("{}: {cause}", file.display()))
    };
    let read = |file: &Path| {
        fs::read(file).map_err(|error| wrong(file, &format!("{error}; check the path")))
    };
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(chain_file)?).collect();
    let chain = chain
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| wrong(chain_file, "it holds no certificate; give --tls-cert a PEM file"))?;
    let key = PrivateKeyDer::from_pem_slice(&read(key_file)?).map_err(|_| {
        wrong(key_file, "it holds no private key; give --tls-key a PEM file without a passphrase")
    })?;
    let config =
        ServerConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| {
                let chain = chain_file.display();
                wrong(
                    key_file,
                    &format!("{error}; give --tls-key the key of the certificate {chain}"),
                )
            })?;
    Ok(Arc::new(config).into())
}
