//! The flags that spread a job over several hosts, and their checked form.

use std::net::IpAddr;
use std::time::Duration;

use clap::Args;
use keyship_artifacts::{Error, Result};

use super::parse_time;

/// The variable that holds what the hosts prove to each other, and derive their keys from.
pub(crate) const SECRET: &str = "KEYSHIP_CLUSTER_SECRET";
/// Where Kubernetes, Slurm and AWS Batch put a task's number.
const INDEX_VARIABLES: [&str; 3] =
    ["JOB_COMPLETION_INDEX", "SLURM_PROCID", "AWS_BATCH_JOB_NODE_INDEX"];
const CONNECT_TIMEOUT: Duration = Duration::from_secs(120);
/// With the time that a failed job has to clean up, this stays under half a minute.
const HOST_TIMEOUT: Duration = Duration::from_secs(15);

/// The options that spread a job over several hosts.
#[derive(Args, Clone, Debug, Default)]
#[command(about = None, long_about = None)]
#[non_exhaustive]
pub struct ClusterOptions {
    /// Run as one of these hosts, each started with the same command
    ///
    /// Unless all are on loopback, each needs the same KEYSHIP_CLUSTER_SECRET in its environment.
    /// What passes between them is encrypted and authenticated with it.
    #[arg(long, value_name = "HOST:PORT,..", value_delimiter = ',', help_heading = "Cluster")]
    pub hosts: Vec<String>,

    /// This host's place in --hosts, from 0 [default: $JOB_COMPLETION_INDEX, $SLURM_PROCID or
    /// $AWS_BATCH_JOB_NODE_INDEX]
    #[arg(long, value_name = "I", help_heading = "Cluster")]
    pub host_index: Option<u32>,

    /// How long to wait for the other hosts to start [default: 2m]
    #[arg(long, value_name = "TIME", value_parser = parse_time, help_heading = "Cluster")]
    pub connect_timeout: Option<Duration>,

    /// How long a host may be silent before the job is given up [default: 15s]
    #[arg(long, value_name = "TIME", value_parser = parse_time, help_heading = "Cluster")]
    pub host_timeout: Option<Duration>,
}

/// The hosts of a job that has several, and which of them this is.
#[derive(Clone)]
pub(crate) struct HostList {
    pub(crate) addresses: Vec<String>,
    pub(crate) me: usize,
    /// Empty if none is set.
    pub(crate) secret: Vec<u8>,
    pub(crate) connect_timeout: Duration,
    pub(crate) host_timeout: Duration,
}

impl HostList {
    /// `None` for a job on one host. `variable` reads the environment.
    pub(crate) fn new(
        options: &ClusterOptions,
        variable: impl Fn(&str) -> Option<Vec<u8>>,
    ) -> Result<Option<Self>> {
        let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
        let connect_timeout =
            timeout("connect", options.connect_timeout.unwrap_or(CONNECT_TIMEOUT))?;
        let host_timeout = timeout("host", options.host_timeout.unwrap_or(HOST_TIMEOUT))?;
        let addresses: Vec<String> = options.hosts.iter().map(|host| host.trim().into()).collect();
        if addresses.is_empty() {
            let alone = "--host-index needs --hosts; list every host, as in --hosts a:7400,b:7400";
            return options.host_index.map_or(Ok(None), |_| Err(Error::call(alone)));
        }
        check_addresses(&addresses)?;
        let me = own_index(options.host_index, addresses.len(), variable)?;
        if addresses.len() == 1 {
            return Ok(None);
        }
        let secret = variable(SECRET).unwrap_or_default();
        if let Some(remote) = addresses.iter().find(|address| !is_loopback(address))
            && secret.is_empty()
        {
            return Err(Error::call(format_args!(
                "--hosts: {remote} is not on loopback, so {SECRET} must be set; give every host \
                 the same long random value, such as one from `openssl rand -hex 32`"
            )));
        }
        Ok(Some(Self { addresses, me, secret, connect_timeout, host_timeout }))
    }

    /// A host as messages name it.
    pub(crate) fn name(&self, host: usize) -> String {
        format!("host {host} ({})", self.addresses[host])
    }

    /// The numbers of the other hosts.
    pub(crate) fn others(&self) -> impl Iterator<Item = usize> + use<> {
        let me = self.me;
        (0..self.addresses.len()).filter(move |&host| host != me)
    }
}

fn timeout(kind: &str, time: Duration) -> Result<Duration> {
    Some(time).filter(|time| *time >= Duration::from_secs(1)).ok_or_else(|| {
        Error::call(format_args!(
            "--{kind}-timeout: give a time of a second or more, as in 30s or 5m"
        ))
    })
}

fn check_addresses(addresses: &[String]) -> Result<()> {
    for (nth, address) in addresses.iter().enumerate() {
        let why = if name_in(address).is_none() {
            "is not HOST:PORT; write it as in node1:7400, 10.0.0.5:7400 or [::1]:7400"
        } else if addresses[..nth].contains(address) {
            "is listed twice; give each process a port or a host of its own"
        } else {
            continue;
        };
        return Err(Error::call(format_args!("--hosts: {address:?} {why}")));
    }
    Ok(())
}

fn own_index(
    flag: Option<u32>,
    hosts: usize,
    variable: impl Fn(&str) -> Option<Vec<u8>>,
) -> Result<usize> {
    let from_variable = |name| Some((name, String::from_utf8_lossy(&variable(name)?).into_owned()));
    let given = flag.map(|index| ("--host-index", index.to_string()));
    match given.or_else(|| INDEX_VARIABLES.into_iter().find_map(from_variable)) {
        None if hosts == 1 => Ok(0),
        None => Err(Error::call(format_args!(
            "--host-index is missing, and none of {} is set; say which of --hosts this is, from 0",
            INDEX_VARIABLES.join(", ")
        ))),
        Some((source, text)) => text.parse().ok().filter(|&index| index < hosts).ok_or_else(|| {
            Error::call(format_args!(
                "{source} is {text}, which is no place in --hosts; give a number from 0 to {}",
                hosts - 1
            ))
        }),
    }
}

/// The name or IP address in a well-formed `HOST:PORT`.
fn name_in(address: &str) -> Option<&str> {
    let (name, port) = address.rsplit_once(':')?;
    port.parse::<u16>().ok().filter(|&port| port != 0)?;
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    match name.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']').filter(|ip| ip.parse::<IpAddr>().is_ok()),
        None => Some(name).filter(|name| !name.is_empty() && name.chars().all(is_plain)),
    }
}

/// Whether `address` is on loopback as it is written, whatever a name server would say.
pub(crate) fn is_loopback(address: &str) -> bool {
    name_in(address).is_some_and(|name| {
        name.eq_ignore_ascii_case("localhost")
            || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host_list(
        hosts: &str,
        index: Option<u32>,
        env: &[(&str, &str)],
    ) -> Result<Option<HostList>> {
        let hosts = hosts.split_terminator(',').map(String::from).collect();
        let options = ClusterOptions { hosts, host_index: index, ..ClusterOptions::default() };
        HostList::new(&options, |name| Some(env.iter().find(|set| set.0 == name)?.1.into()))
    }

    fn refusal(hosts: &str, index: Option<u32>, env: &[(&str, &str)]) -> String {
        host_list(hosts, index, env).err().expect("it is refused").to_string()
    }

    #[test]
    fn a_secret_is_required_unless_every_host_is_on_loopback() {
        assert!(host_list("127.0.0.1:1,127.9.9.9:1,[::1]:1,LocalHost:1", Some(0), &[]).is_ok());
        for remote in ["node:1", "192.0.2.1:1", "0.0.0.0:1", "[::]:1", "localhost.example:1"] {
            let hosts = format!("127.0.0.1:1,{remote}");
            assert!(refusal(&hosts, Some(0), &[]).contains(SECRET));
            assert!(refusal(&hosts, Some(0), &[(SECRET, "")]).contains(remote));
            assert!(host_list(&hosts, Some(0), &[(SECRET, "s")]).is_ok());
        }
    }

    #[test]
    fn the_index_comes_from_the_flag_or_else_from_the_scheduler() {
        let hosts = "localhost:1,localhost:2,localhost:3";
        for name in INDEX_VARIABLES {
            assert_eq!(host_list(hosts, None, &[(name, "2")]).unwrap().unwrap().me, 2);
            assert_eq!(host_list(hosts, Some(1), &[(name, "2")]).unwrap().unwrap().me, 1);
            assert!(refusal(hosts, None, &[(name, "3")]).starts_with(name));
            assert!(host_list("", None, &[(name, "2")]).unwrap().is_none());
        }
        assert!(refusal(hosts, None, &[]).contains("--host-index is missing"));
        assert!(refusal("", Some(0), &[]).contains("needs --hosts"));
        assert!(host_list("node:1", None, &[]).unwrap().is_none());
    }

    #[test]
    fn a_malformed_or_repeated_address_is_refused() {
        for bad in ["node", "node:", ":1", "node:0", "node:70000", "::1:1", "[x]:1", "http://a:1"] {
            assert!(refusal(&format!("a:1,{bad}"), Some(0), &[]).contains("HOST:PORT"), "{bad}");
        }
        assert!(refusal("a:1,a:1", Some(0), &[]).contains("twice"));
    }
}
