//! S3, or a store that is compatible with it.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::{Buf, Bytes};
use futures::StreamExt;
use futures::stream::BoxStream;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{Certificate, ClientOptions, Error, ObjectStore, ObjectStoreExt, RetryConfig};
use redoubt_client::tls::{self, Trust};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::{Listing, Store, Upload};

/// S3 takes up to 10,000 parts, of 5 MiB to 5 GiB but for the last. Some stores want them all of one size.
const MAX_PARTS: u64 = 10_000;
const PART_BYTES: std::ops::RangeInclusive<u64> = 5 << 20..=5 << 30;
const PARTS_IN_FLIGHT: usize = 2;
const RETRIES: usize = 8;
const SILENCE: Duration = Duration::from_secs(120);

pub struct Keys {
    pub access_key_id: String,
    pub secret_access_key: String,
    pub session_token: Option<String>,
}

pub struct S3Options {
    pub bucket: String,
    pub prefix: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// Without them, the identity is whatever the environment and the cloud's metadata service give.
    pub keys: Option<Keys>,
    pub trust: Trust,
}

pub struct S3 {
    client: Arc<AmazonS3>,
    runtime: Handle,
    bucket: String,
    prefix: Path,
}

fn part_bytes(most_bytes: u64) -> usize {
    most_bytes.div_ceil(MAX_PARTS).clamp(*PART_BYTES.start(), *PART_BYTES.end()) as usize
}

impl S3 {
    pub fn new(options: S3Options) -> Result<S3> {
        _ = tls::cryptography().install_default();
        let is_plain = options.endpoint.as_ref().is_some_and(|url| url.starts_with("http://"));
        // A download lasts as long as the target takes to load it, so only silence is limited.
        let mut http = ClientOptions::new()
            .with_allow_http(is_plain)
            .with_no_system_certificates(true)
            .with_timeout_disabled()
            .with_read_timeout(SILENCE);
        for root in options.trust.roots()? {
            http = http.with_root_certificate(Certificate::from_der(&root)?);
        }
        let mut builder = match options.keys {
            None => AmazonS3Builder::from_env(),
            Some(Keys { access_key_id, secret_access_key, session_token }) => {
                let builder = AmazonS3Builder::new()
                    .with_access_key_id(access_key_id)
                    .with_secret_access_key(secret_access_key);
                session_token.into_iter().fold(builder, AmazonS3Builder::with_token)
            }
        };
        builder = options.endpoint.into_iter().fold(builder, AmazonS3Builder::with_endpoint);
        builder = options.region.into_iter().fold(builder, AmazonS3Builder::with_region);
        let client = builder
            .with_bucket_name(&options.bucket)
            .with_client_options(http)
            .with_retry(RetryConfig { max_retries: RETRIES, ..RetryConfig::default() })
            // TLS guards the bytes already. Google's S3 interface deletes one object at a time.
            .with_unsigned_payload(!is_plain)
            .with_disable_bulk_delete(true)
            .build()?;

        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        let serve = move || runtime.block_on(std::future::pending::<()>());
        std::thread::Builder::new().name("s3".into()).spawn(serve)?;
        let prefix =
            Path::parse(&options.prefix).context("the path is not one that S3 can hold")?;
        Ok(S3 { client: Arc::new(client), runtime: handle, bucket: options.bucket, prefix })
    }

    fn path(&self, name: &str) -> Result<Path> {
        Ok(Path::parse(format!("{}/{name}", self.prefix))?)
    }

    fn wait<T>(&self, name: &str, work: impl Future<Output = Result<T, Error>>) -> Result<T> {
        self.runtime.block_on(work).map_err(|error| self.explain(name, error))
    }

    /// `None` if S3 has no such object or upload.
    fn find<T>(
        &self,
        name: &str,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<Option<T>> {
        match self.runtime.block_on(work) {
            Err(error @ Error::NotFound { .. }) if !error.to_string().contains("NoSuchBucket") => {
                Ok(None)
            }
            result => result.map(Some).map_err(|error| self.explain(name, error)),
        }
    }

    /// The library's kinds of error do not tell these apart, but S3's codes in the text do.
    fn explain(&self, name: &str, error: Error) -> anyhow::Error {
        let (text, bucket) = (format!("{:#}", anyhow!(error)), &self.bucket);
        let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next());
        let advice = match code.unwrap_or_default() {
            "NoSuchBucket" => format!("there is no bucket {bucket}; create it, or correct its name"),
            code @ ("InvalidAccessKeyId" | "SignatureDoesNotMatch" | "ExpiredToken" | "InvalidToken"
            | "NotSignedUp") => {
                format!("the store refuses the credentials ({code}); correct them in their Secret")
            }
            "AccessDenied" => {
                "access is denied; the identity must be allowed to list the bucket, and to get, put and delete \
                 its objects"
                    .to_owned()
            }
            "AuthorizationHeaderMalformed" | "PermanentRedirect" => {
                format!("bucket {bucket} is in another region; set the region")
            }
            "" if text.contains("error sending request") => {
                let cause = text.rsplit(": ").next().unwrap_or_default();
                format!("the store cannot be reached ({cause}); check the endpoint, and its CA")
            }
            _ => text.replace('\n', " "),
        };
        anyhow!("{}: {advice}", self.describe(name))
    }
}

impl Store for S3 {
    fn describe(&self, name: &str) -> String {
        let parts = [&*self.bucket, self.prefix.as_ref(), name].into_iter();
        format!("s3://{}", Vec::from_iter(parts.filter(|part| !part.is_empty())).join("/"))
    }

    fn list(&self, folder: &str) -> Result<Listing> {
        // It follows S3's pages of 1,000 to their end.
        let found =
            self.wait(folder, self.client.list_with_delimiter(Some(&self.path(folder)?)))?;
        let name = |path: &Path| path.filename().unwrap_or_default().to_owned();
        Ok(Listing {
            files: found
                .objects
                .iter()
                .map(|object| (name(&object.location), object.size))
                .collect(),
            folders: found.common_prefixes.iter().map(name).collect(),
        })
    }

    fn open(&self, name: &str) -> Result<Option<(Box<dyn Read + '_>, u64)>> {
        let path = self.path(name)?;
        if path.as_ref().is_empty() {
            return Ok(None);
        }
        Ok(self.find(name, self.client.get(&path))?.map(|object| {
            let (len, runtime) = (object.meta.size, &self.runtime);
            let download = Download { chunks: object.into_stream(), chunk: Bytes::new(), runtime };
            (Box::new(download) as _, len)
        }))
    }

    fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.wait(name, self.client.put(&self.path(name)?, bytes.to_vec().into())).map(drop)
    }

    fn delete(&self, name: &str) -> Result<()> {
        self.find(name, self.client.delete(&self.path(name)?)).map(drop)
    }

    fn reserve(&self, name: &str) -> Result<String> {
        self.wait(name, self.client.create_multipart(&self.path(name)?))
    }

    fn upload(&self, name: &str, ticket: &str, most_bytes: u64) -> Result<Box<dyn Upload + '_>> {
        Ok(Box::new(Parts {
            store: self,
            name: name.into(),
            ticket: ticket.into(),
            part_bytes: part_bytes(most_bytes),
            next: Vec::new(),
            in_flight: VecDeque::new(),
            done: Vec::new(),
        }))
    }

    fn abandon(&self, name: &str, ticket: &str) -> Result<()> {
        self.find(name, self.client.abort_multipart(&self.path(name)?, &ticket.into())).map(drop)
    }
}

struct Download<'a> {
    chunks: BoxStream<'static, Result<Bytes, Error>>,
    chunk: Bytes,
    runtime: &'a Handle,
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(chunk) = self.runtime.block_on(self.chunks.next()) else { return Ok(0) };
            self.chunk = chunk.map_err(io::Error::other)?;
        }
        let len = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}

struct Parts<'a> {
    store: &'a S3,
    name: String,
    ticket: String,
    part_bytes: usize,
    next: Vec<u8>,
    in_flight: VecDeque<JoinHandle<Result<PartId, Error>>>,
    done: Vec<PartId>,
}

impl Parts<'_> {
    fn await_all_but(&mut self, count: usize) -> Result<()> {
        while self.in_flight.len() > count
            && let Some(part) = self.in_flight.pop_front()
        {
            let part = self.store.runtime.block_on(part)?;
            self.done.push(part.map_err(|error| self.store.explain(&self.name, error))?);
        }
        Ok(())
    }

    fn send(&mut self) -> Result<()> {
        self.await_all_but(PARTS_IN_FLIGHT - 1)?;
        let index = self.done.len() + self.in_flight.len();
        ensure!((index as u64) < MAX_PARTS, "the snapshot is too large for {MAX_PARTS} parts");
        let (client, path) = (self.store.client.clone(), self.store.path(&self.name)?);
        let (ticket, bytes) = (self.ticket.clone(), std::mem::take(&mut self.next));
        let put = async move { client.put_part(&path, &ticket, index, bytes.into()).await };
        self.in_flight.push_back(self.store.runtime.spawn(put));
        Ok(())
    }
}

impl Upload for Parts<'_> {
    fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            if self.next.len() == self.part_bytes {
                self.send()?;
            }
            let room = self.part_bytes - self.next.len();
            let (now, later) = bytes.split_at(bytes.len().min(room));
            self.next.reserve_exact(room);
            self.next.extend_from_slice(now);
            bytes = later;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        self.send()?;
        self.await_all_but(0)?;
        let (path, parts) = (self.store.path(&self.name)?, std::mem::take(&mut self.done));
        let complete = self.store.client.complete_multipart(&path, &self.ticket, parts);
        self.store.wait(&self.name, complete).map(drop)
    }
}

impl Drop for Parts<'_> {
    /// A part that arrived late would replace one of the next attempt's, or outlast the clean-up.
    fn drop(&mut self) {
        self.in_flight.drain(..).for_each(|part| _ = self.store.runtime.block_on(part));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_stay_within_the_limits_of_s3_up_to_its_largest_object() {
        for bytes in [0, 1 << 20, 50 << 30, 1 << 40, 5 << 40] {
            let part = part_bytes(bytes) as u64;
            assert!(
                (5 << 20..=5 << 30).contains(&part) && bytes.div_ceil(part) <= 10_000,
                "{bytes}"
            );
        }
    }
}
