//! Durations as people write and read them.

use std::time::Duration;

const LONGEST: Duration = Duration::from_secs(24 * 60 * 60);

/// Reads `250ms`, `1.5s` or `2m`, up to a day. The error is a sentence for the user.
pub fn parse(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let number = number.trim().parse::<f64>().ok().filter(|number| *number >= 0.0);
    let seconds = match (number, unit.to_ascii_lowercase().as_str()) {
        (Some(0.0), "") => 0.0,
        (Some(_), "") => {
            return Err(format!("`{text}` needs a unit, as in `{text}ms` or `{text}s`"));
        }
        (Some(number), "ms") => number / 1000.0,
        (Some(number), "s" | "sec") => number,
        (Some(number), "m" | "min") => number * 60.0,
        (Some(number), "h") => number * 3600.0,
        _ => {
            let text = text.escape_debug();
            return Err(format!("`{text}` is not a duration such as `250ms`, `1.5s` or `2m`"));
        }
    };
    let duration = Duration::try_from_secs_f64(seconds).ok().filter(|time| *time <= LONGEST);
    duration.ok_or_else(|| format!("`{text}` is longer than the limit of 24h"))
}

/// Shows a duration to the millisecond, in a form that [`parse`] reads back.
pub fn show(duration: Duration) -> String {
    match (duration + Duration::from_micros(500)).as_millis() {
        millis @ ..1000 => format!("{millis}ms"),
        millis => format!("{}s", millis as f64 / 1000.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_back_as_they_are_shown() {
        for (text, millis, shown) in [
            ("250ms", 250, "250ms"),
            ("1.5 S", 1500, "1.5s"),
            ("2m", 120_000, "120s"),
            ("0", 0, "0ms"),
        ] {
            assert_eq!(parse(text), Ok(Duration::from_millis(millis)));
            assert_eq!(show(Duration::from_millis(millis)), shown);
            assert_eq!(parse(shown), parse(text));
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "5", "-1s", "1,5s", "s", "infs", "NaN", "25h", "1e9s", "5é"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
