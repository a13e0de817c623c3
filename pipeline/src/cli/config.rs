//! `--config FILE`: a TOML file whose keys are the command's own flags.
//!
//! The file is turned into arguments, so the two cannot drift apart. A flag on the command line
//! wins over the file.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command};
use keyship_artifacts::text::nearest;
use keyship_artifacts::{Error, Result};
use toml::{Spanned, Value};

type Setting = (String, Spanned<Value>);
type Settings = std::collections::BTreeMap<String, Spanned<Value>>;

/// `arguments` with those of their config file, if they name one.
pub(super) fn with_config(cli: &Command, mut arguments: Vec<OsString>) -> Result<Vec<OsString>> {
    // Whatever is wrong with the arguments themselves is reported when they are parsed again.
    let Ok(matches) = cli.clone().ignore_errors(true).try_get_matches_from(&arguments) else {
        return Ok(arguments);
    };
    let Some((name, given)) = matches.subcommand() else { return Ok(arguments) };
    let (Ok(Some(path)), Some(command)) =
        (given.try_get_one::<PathBuf>("config"), cli.find_subcommand(name))
    else {
        return Ok(arguments);
    };
    let text = read_text(path)?;
    let place =
        |start: usize| format!("{}:{}", path.display(), text[..start].matches('\n').count() + 1);
    let settings: Settings = toml::from_str(&text).map_err(|error| {
        let place = place(error.span().map_or(0, |span| span.start));
        Error::call(format_args!(
            "{place}: {}; write one `option = value` a line, with text in quotes",
            error.message()
        ))
    })?;

    let settings = match name {
        "serve" => with_table_sections(command, &text, settings)
            .map_err(|(start, cause)| Error::call(format_args!("{}: {cause}", place(start))))?,
        _ => settings.into_iter().collect(),
    };

    let (mut flags, mut positionals) = (Vec::new(), Vec::new());
    for (key, value) in &settings {
        let wrong =
            |cause: String| Error::call(format_args!("{}: {cause}", place(value.span().start)));
        let arg = find(command, key).map_err(wrong)?;
        let words =
            words(arg, value.get_ref()).map_err(|cause| wrong(format!("{key}: {cause}")))?;
        if given.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine) {
            continue;
        }
        match arg.get_index() {
            None if !arg.is_positional() => flags.extend(words),
            _ => {
                positionals.push((command.get_positionals().position(|other| other == arg), words))
            }
        }
    }
    positionals.sort();
    let end_of_flags =
        arguments.iter().position(|argument| argument == "--").unwrap_or_else(|| {
            arguments.push("--".into());
            arguments.len() - 1
        });
    arguments.splice(end_of_flags..end_of_flags, flags.into_iter().map(OsString::from));
    arguments.extend(positionals.into_iter().flat_map(|(_, words)| words).map(OsString::from));
    Ok(arguments)
}

/// For `serve`: turns `pin = 7` under `[tables.users]` into `pin = "users=7"`. An error comes with
/// its place in `text`.
fn with_table_sections(
    command: &Command,
    text: &str,
    mut settings: Settings,
) -> Result<Vec<Setting>, (usize, String)> {
    #[derive(serde::Deserialize)]
    struct Sections {
        tables: std::collections::BTreeMap<Spanned<String>, Settings>,
    }
    let spelled = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let mut flat = Vec::new();
    // It fails if `tables` is a plain list, which needs no more than any other setting.
    for (name, section) in toml::from_str::<Sections>(text).into_iter().flat_map(|all| all.tables) {
        let (start, name) = (name.span().start, name.into_inner());
        settings.remove("tables");
        if !super::serve::is_name(&name) || !section.contains_key("location") {
            return Err((
                start,
                format!("[tables.{name}] needs a location, and a name of letters, digits, _ and -"),
            ));
        }
        for (key, value) in section {
            let key = if key == "location" { "tables".into() } else { key };
            let arg = find(command, &key).map_err(|cause| (value.span().start, cause))?;
            if !arg.is_positional() && arg.get_help_heading() != Some(super::serve::FOR_EACH_TABLE)
            {
                return Err((
                    value.span().start,
                    format!("{key} is for the whole server; move it above the first section"),
                ));
            }
            let texts = match value.get_ref() {
                Value::Table(pairs) => {
                    pairs.iter().map(|(key, value)| format!("{key}={}", spelled(value))).collect()
                }
                single => vec![spelled(single)],
            };
            let scoped = texts.iter().map(|text| Value::from(format!("{name}={text}")));
            flat.push((key, Spanned::new(value.span(), Value::Array(scoped.collect()))));
        }
    }
    for (key, mut value) in settings {
        let takes_text =
            find(command, &key).is_ok_and(|arg| matches!(arg.get_action(), ArgAction::Append));
        if takes_text && value.get_ref().is_bool() {
            *value.get_mut() = spelled(value.get_ref()).into();
        }
        flat.push((key, value));
    }
    Ok(flat)
}

/// The file's text, however an editor saved it.
fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).map_err(|error| Error::io(path.display(), &error))?;
    let unmarked = if std::str::from_utf8(&bytes).is_ok() {
        encoding_rs::UTF_8
    } else {
        encoding_rs::WINDOWS_1252
    };
    Ok(unmarked.decode(&bytes).0.replace("\r\n", "\n").replace('\r', "\n"))
}

fn name_of(arg: &Arg) -> &str {
    arg.get_long().unwrap_or(arg.get_id().as_str())
}

fn find<'a>(command: &'a Command, key: &str) -> Result<&'a Arg, String> {
    let options = || command.get_arguments().filter(|arg| name_of(arg) != "config");
    let spelled = key.replace('_', "-");
    let is_meant = |arg: &&Arg| {
        name_of(arg) == spelled
            // The key `changes` is the update's files, so `--changes` goes by its field's name.
            || arg.get_id() == "change_format" && spelled == "change-format"
            || arg.is_positional() && spelled.strip_suffix('s') == Some(name_of(arg))
    };
    options().find(is_meant).ok_or_else(|| match nearest(&spelled, options().map(name_of)) {
        Some(near) => format!("there is no option {key:?}; did you mean {near:?}?"),
        None => format!("there is no option {key:?}; see `keyship {} --help`", command.get_name()),
    })
}

/// The arguments that give `arg` this value.
fn words(arg: &Arg, value: &Value) -> Result<Vec<String>, String> {
    let name = name_of(arg);
    if matches!(arg.get_action(), ArgAction::SetTrue) {
        let is_set = value.as_bool().ok_or("write true or false, without quotes")?;
        return Ok(is_set.then(|| format!("--{name}")).into_iter().collect());
    }
    let text = |value: &Value| match value {
        Value::String(text) => Ok(text.clone()),
        Value::Integer(number) => Ok(number.to_string()),
        other => Err(format!("it takes text or a number, not this {}", other.type_str())),
    };
    let takes_many = matches!(arg.get_action(), ArgAction::Append);
    let values: Vec<String> = match value {
        Value::Array(items) if items.is_empty() && name == "values" => vec![String::new()],
        Value::Array(items) if takes_many => items.iter().map(text).collect::<Result<_, _>>()?,
        Value::Table(pairs) if takes_many => pairs
            .iter()
            .map(|(column, value)| Ok(format!("{column}={}", text(value)?)))
            .collect::<Result<_, String>>()?,
        single => vec![text(single)?],
    };
    if arg.is_positional() {
        return Ok(values);
    }
    let words: Vec<_> = values.iter().map(|value| format!("--{name}={value}")).collect();
    // Tried alone, so that a bad value is reported with its place in the file.
    let alone = Arg::new("it")
        .long(name.to_owned())
        .action(ArgAction::Append)
        .value_parser(arg.get_value_parser().clone());
    match Command::new("").no_binary_name(true).arg(alone).try_get_matches_from(&words) {
        Ok(_) => Ok(words),
        Err(error) => {
            let message = error.to_string();
            let lines =
                message.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
            Err(lines
                .map(str::trim)
                .collect::<Vec<_>>()
                .join(" ")
                .replace(&format!(" for '--{name} <it>'"), ""))
        }
    }
}
