//! Publishing to S3 servers, with their faults and credentials.

#[path = "../publish/fixture.rs"]
mod fixture;

mod credentials;
mod moto;
mod s3;
