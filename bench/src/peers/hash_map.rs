//! The standard library's `HashMap`, with its default hasher: of `u64`s where the rows are such,
//! and otherwise of slices of one buffer in which each value follows its key.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;

use super::{Opened, integer};
use crate::timing::Reader;
use crate::workloads::{ABSENT, Kind, Probe, Probes, Workload, fingerprint};

pub(super) fn make(workload: &Workload, _: &Probes) -> Opened {
    if (workload.key, workload.value) == (Kind::Integer, Kind::Integer) {
        let mut map = HashMap::with_capacity(workload.rows);
        workload.each(|key, value| {
            map.insert(integer(key), integer(value));
            Ok(())
        })?;
        return Ok(Box::new(Arc::new(map)));
    }
    let (keys, values) = workload.raw_bytes()?;
    let mut buffer = Vec::with_capacity((keys + values) as usize);
    let mut lengths = Vec::with_capacity(workload.rows);
    workload.each(|key, value| {
        buffer.extend_from_slice(key);
        buffer.extend_from_slice(value);
        lengths.push((key.len(), value.len()));
        Ok(())
    })?;
    // SAFETY: the slices stay in `Slices`, which owns the buffer and never changes it.
    let mut rest: &'static [u8] =
        unsafe { std::slice::from_raw_parts(buffer.as_ptr(), buffer.len()) };
    let mut take = |length| rest.split_off(..length).expect("the lengths add up to the buffer's");
    let map = lengths.into_iter().map(|(key, value)| (take(key), take(value))).collect();
    Ok(Box::new(Arc::new(Slices { map, _buffer: buffer })))
}

struct Slices {
    map: HashMap<&'static [u8], &'static [u8]>,
    _buffer: Vec<u8>,
}

impl Reader for Arc<HashMap<u64, u64>> {
    fn another(&self) -> Result<Self> {
        Ok(self.clone())
    }

    #[inline(always)]
    fn get(&mut self, probe: Probe) -> Result<u64> {
        Ok(HashMap::get(self, &integer(probe.key)).copied().unwrap_or(ABSENT))
    }
}

impl Reader for Arc<Slices> {
    fn another(&self) -> Result<Self> {
        Ok(self.clone())
    }

    #[inline(always)]
    fn get(&mut self, probe: Probe) -> Result<u64> {
        Ok(self.map.get(probe.key).map_or(ABSENT, |value| fingerprint(value)))
    }
}
