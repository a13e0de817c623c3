//! One job on several processes.

mod configs;
mod faults;
mod fixture;
mod jobs;
mod reruns;
