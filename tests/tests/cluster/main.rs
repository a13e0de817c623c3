//! One job on several processes.

mod configs;
mod faults;
mod fixture;
mod jobs;
mod planning;
mod reruns;
mod secrets;
