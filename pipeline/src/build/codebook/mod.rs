//! Makes the codebook of a compressed table, in the way of [`fast`] or of [`max`].
//!
//! The last version's codebook is kept while it is nearly as good as a new one, so that unchanged
//! rows keep their bytes.

mod fast;
mod max;
mod row_sample;
mod survey;

use keyship_artifacts::compress::Codebook;
use keyship_artifacts::manifest::{CompressLevel, Plan, ShardFile, ShardInfo};
use keyship_artifacts::{Error, FileInfo, Result};
use keyship_input::Input;

use super::encode::Splits;
use super::plan::BuildSetup;
use super::sample;
use crate::compression_trial::{ByteStrings, CompressionTrial, WORTHWHILE};
use crate::dataflow::{HostContext, Worker};
use crate::options::Size;
use crate::publish::{Publisher, StagedShard};
use crate::stored::load_codec;
use survey::Survey;

/// A thread that learns pieces takes up to half of this, and the sample that they share the rest.
const LEARNING_BYTES: u64 = 96 << 20;
/// What a whole build was measured to take with one such thread. A smaller sample would make the
/// table's bytes depend on `--memory`.
const LEAST_MEMORY_FOR_MAX: u64 = 130_000_000;

/// What is known of the codebook before the input is surveyed.
pub(super) struct CodebookDraft(Draft);

enum Draft {
    Inherited(Vec<u8>),
    /// A trial for each column; `None` for one that is not stored as the input has it.
    Fast(Survey, Vec<Option<CompressionTrial>>),
    /// With the last version's codebook, which only the survey can judge.
    Max(Survey, Option<Codebook>),
}

impl CodebookDraft {
    pub(super) fn new(
        input: &Input,
        plan: &Plan,
        publisher: &Publisher,
        host: &HostContext,
    ) -> Result<Self> {
        let sample = sample::cells(input)?;
        let sample: Vec<_> = sample.iter().map(ByteStrings::to_vec).collect();
        let type_of = |column: usize| &plan.columns[column].data_type;
        let is_as_in_input = |&column: &usize| {
            let is_dropped = plan.keyless.is_some() && plan.key.contains(&column);
            let is_linked = *type_of(column) != input.columns()[column].data_type;
            !is_dropped && !is_linked
        };
        let inherited = inheritable(plan, publisher, host);

        if plan.compress_level == CompressLevel::Max {
            if host.resources.asked_memory < LEAST_MEMORY_FOR_MAX {
                host.monitor.note(format!(
                    "--compress-level max may take about {} while it learns, which is over --memory",
                    Size(LEAST_MEMORY_FOR_MAX)
                ));
            }
            let columns: Vec<_> = ((0..sample.len()).filter(is_as_in_input))
                .map(|column| (column, max::may_get_dictionary(type_of(column), &sample[column])))
                .collect();
            let sampled = columns.iter().filter(|it| it.1 || type_of(it.0).width().is_none());
            let sampled = sampled.map(|it| it.0).collect();
            return Ok(Self(Draft::Max(
                Survey::new(Splits::new(input, host), columns, sampled),
                inherited,
            )));
        }
        let trial = |column: usize| {
            is_as_in_input(&column).then(|| CompressionTrial::new(type_of(column), &sample[column]))
        };
        let trials: Vec<_> = (0..sample.len()).map(trial).collect();
        if let Some(codebook) = inherited.filter(|it| fast::still_fits(it, &trials, &sample)) {
            return Ok(Self(Draft::Inherited(codebook.encode())));
        }
        let repeats = |&column: &usize| trials[column].as_ref().is_some_and(|trial| trial.repeats);
        let columns = (0..trials.len()).filter(repeats).map(|column| (column, true)).collect();
        Ok(Self(Draft::Fast(Survey::new(Splits::new(input, host), columns, Vec::new()), trials)))
    }

    /// The codebook, if it is already known to be that of the last version.
    pub(super) fn inherited(&self) -> Option<&[u8]> {
        match &self.0 {
            Draft::Inherited(bytes) => Some(bytes),
            Draft::Fast(..) | Draft::Max(..) => None,
        }
    }

    /// The stored codebook, or no bytes if the table is better without. Every worker calls this.
    fn complete(&self, worker: &mut Worker<'_>, input: &Input, plan: &Plan) -> Result<Vec<u8>> {
        match &self.0 {
            Draft::Inherited(bytes) => Ok(bytes.clone()),
            Draft::Fast(survey, trials) => {
                let found = survey.run(worker, input, plan)?;
                worker.broadcast(move || Ok(fast::choose(trials, &found).encode()))
            }
            Draft::Max(survey, inherited) => {
                let (found, host) = (survey.run(worker, input, plan)?, worker.host);
                let threads = ((host.resources.asked_memory / LEARNING_BYTES) as usize)
                    .clamp(1, host.resources.workers);
                worker.broadcast(move || {
                    let codebook =
                        max::choose(plan, &survey.sampled, found, inherited.as_ref(), threads);
                    Ok(codebook.as_ref().map(Codebook::encode).unwrap_or_else(|| {
                        host.monitor.note(
                            "compression would save nothing, so the rows are stored as they are",
                        );
                        Vec::new()
                    }))
                })
            }
        }
    }
}

/// The last version's codebook, if it is for the same columns and level. One that is damaged is not
/// inherited, so that a rebuild mends the table.
fn inheritable(plan: &Plan, publisher: &Publisher, host: &HostContext) -> Option<Codebook> {
    let base = &publisher.base()?.manifest.plan;
    let is_alike = (&base.columns, &base.key, base.keyless, base.compress_level)
        == (&plan.columns, &plan.key, plan.keyless, plan.compress_level);
    is_alike.then_some(())?;
    load_codec(publisher.store(), base, &host.resources.scratch).ok()?.codebook().cloned()
}

/// Whether a codebook that leaves `old_bytes` of `rows` is kept, where a new one leaves `new_bytes`.
/// A byte a row is not worth shipping the whole table again.
fn is_worth_keeping(old_bytes: f64, new_bytes: f64, rows: f64) -> bool {
    WORTHWHILE * old_bytes <= new_bytes + rows
}

/// Completes and stores the codebook, and returns the plan that names it, and its bytes. Every
/// worker calls this.
pub(super) fn finalize(
    worker: &mut Worker<'_>,
    setup: &BuildSetup,
    input: &Input,
    publisher: &Publisher,
) -> Result<(Plan, Vec<u8>)> {
    let mut plan = setup.plan.clone();
    let bytes = match &setup.codebook {
        Some(draft) => draft.complete(worker, input, &plan)?,
        None => Vec::new(),
    };
    if bytes.is_empty() {
        plan.compress_level = CompressLevel::default();
        return Ok((plan, bytes));
    }
    let info = ShardInfo {
        rows: 0,
        keys: 0,
        meta: FileInfo::of(&bytes),
        index: None,
        offsets: None,
        data: None,
    };
    if worker.index() == 0 {
        let dir = publisher.stage()?;
        let path = dir.path().join(ShardFile::Meta.name());
        std::fs::write(&path, &bytes).map_err(|error| Error::io(path.display(), &error))?;
        publisher.put_shard(StagedShard { dir, info: info.clone() })?;
    }
    plan.codebook = Some(info);
    Ok((plan, bytes))
}
