//! S3 servers and web servers, with their faults and credentials.

#[path = "../publish/fixture.rs"]
mod fixture;

mod credentials;
mod minio;
mod moto;
mod s3;
mod seaweedfs;
mod web;
mod web_server;
