//! `keyship serve`, as a real process on loopback, with real clients where they are installed.

mod clients;
mod configs;
mod fixture;
mod guards;
mod http;
mod openapi;
mod operations;
mod redis;
mod swaps;
mod wire;
