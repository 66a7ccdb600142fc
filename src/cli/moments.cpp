#include "cli/moments.h"

#include <fmt/core.h>

#include <algorithm>
#include <cctype>
#include <charconv>
#include <optional>

#include "base/bytes.h"
#include "cli/quantities.h"

namespace hither::cli {
namespace {

using std::chrono::minutes;
using std::chrono::nanoseconds;
using std::chrono::seconds;
using std::chrono::system_clock;

constexpr int kYearOfTm = 1900;

/// A Moment reaches only a little further.
constexpr int kFirstYear = 1700;
constexpr int kLastYear = 2200;

void skip_spaces(std::string_view& text) {
  text.remove_prefix(std::min(text.find_first_not_of(' '), text.size()));
}

// Each of these takes something off the front of `text`, and says whether it was there.

bool take(std::string_view& text, std::string_view word) {
  const bool found = text.starts_with(word);
  text.remove_prefix(found ? word.size() : 0);
  return found;
}

std::string_view take_digits(std::string_view& text, std::size_t most = std::string_view::npos) {
  const std::string_view digits = text.substr(0, std::min(most, text.find_first_not_of("0123456789")));
  text.remove_prefix(digits.size());
  return digits;
}

bool take_number(std::string_view& text, std::size_t most_digits, int least, int most, int& number) {
  const std::string_view digits = take_digits(text, most_digits);
  return std::from_chars(digits.begin(), digits.end(), number).ec == std::errc() && number >= least &&
         number <= most;
}

bool take_fraction(std::string_view& text, nanoseconds& fraction) {
  if (!take(text, ".") && !take(text, ",")) {
    return true;
  }
  std::string digits(take_digits(text));
  const bool found = !digits.empty();
  digits.resize(9, '0');
  fraction = nanoseconds(std::stol(digits));
  return found;
}

bool take_date(std::string_view& text, std::tm& fields) {
  int year = 0;
  int month = 0;
  if (!take_number(text, 4, kFirstYear, kLastYear, year) || !take(text, "-") ||
      !take_number(text, 2, 1, 12, month) || !take(text, "-") ||
      !take_number(text, 2, 1, 31, fields.tm_mday)) {
    return false;
  }
  fields.tm_year = year - kYearOfTm;
  fields.tm_mon = month - 1;
  return (std::chrono::year(year) / month / fields.tm_mday).ok();
}

bool take_time_of_day(std::string_view& text, std::tm& fields, nanoseconds& fraction) {
  return take_number(text, 2, 0, 23, fields.tm_hour) && take(text, ":") &&
         take_number(text, 2, 0, 59, fields.tm_min) &&
         (!take(text, ":") || (take_number(text, 2, 0, 60, fields.tm_sec) && take_fraction(text, fraction)));
}

/// Nothing at all is the local zone, which leaves `offset` empty.
bool take_zone(std::string_view& text, std::optional<minutes>& offset) {
  skip_spaces(text);
  if (take(text, "z") || take(text, "utc") || take(text, "gmt")) {
    offset = minutes(0);
    return true;
  }
  const bool west = take(text, "-");
  if (!west && !take(text, "+")) {
    return true;
  }
  int hour = 0;
  int minute = 0;
  if (!take_number(text, 2, 0, 23, hour) ||
      ((take(text, ":") || !text.empty()) && !take_number(text, 2, 0, 59, minute))) {
    return false;
  }
  offset = minutes((hour * 60 + minute) * (west ? -1 : 1));
  return true;
}

/// Nothing for a local time that the clocks skipped.
std::optional<Moment> moment_of(std::tm fields, std::optional<minutes> offset) {
  if (offset) {
    return system_clock::from_time_t(timegm(&fields)) - *offset;
  }
  const std::tm asked = fields;
  fields.tm_isdst = -1;
  const std::time_t time = std::mktime(&fields);
  const bool exists = fields.tm_hour == asked.tm_hour && fields.tm_min == asked.tm_min;
  return exists ? std::optional(system_clock::from_time_t(time)) : std::nullopt;
}

void set_today(std::tm& fields, std::optional<minutes> offset, Moment now) {
  const std::time_t time = system_clock::to_time_t(now + offset.value_or(minutes(0)));
  std::tm today{};
  (offset ? gmtime_r : localtime_r)(&time, &today);
  fields.tm_year = today.tm_year;
  fields.tm_mon = today.tm_mon;
  fields.tm_mday = today.tm_mday;
}

std::optional<Moment> read_calendar(std::string_view text, Moment now) {
  std::tm fields{};
  nanoseconds fraction{};
  std::optional<minutes> offset;
  const bool yesterday = take(text, "yesterday ");
  const bool day_named = yesterday || take(text, "today ");
  const bool dated = !day_named && text.find('-') < text.find(':');
  if (dated && !take_date(text, fields)) {
    return std::nullopt;
  }
  const bool timed = !dated || take(text, "t") || take(text, " ");
  skip_spaces(text);
  if ((timed && (!take_time_of_day(text, fields, fraction) || !take_zone(text, offset))) || !text.empty()) {
    return std::nullopt;
  }
  if (!dated) {
    set_today(fields, offset, now);
    const bool still_to_come = !day_named && moment_of(fields, offset).value_or(now) > now;
    fields.tm_mday -= yesterday || still_to_come ? 1 : 0;
  }
  const std::optional<Moment> whole = moment_of(fields, offset);
  return whole ? std::optional(*whole + fraction) : std::nullopt;
}

std::optional<Moment> read_since_1970(std::string_view text) {
  constexpr std::size_t kMostDigits = 10;
  const std::string_view digits = take_digits(text, kMostDigits);
  std::int64_t count = 0;
  nanoseconds fraction{};
  if (std::from_chars(digits.begin(), digits.end(), count).ec != std::errc() ||
      !take_fraction(text, fraction) || !text.empty() ||
      seconds(count) > std::chrono::years(kLastYear - 1970)) {
    return std::nullopt;
  }
  return Moment(seconds(count) + fraction);
}

std::optional<Moment> read(std::string_view text, Moment now) {
  constexpr std::string_view kAgo = " ago";
  skip_spaces(text);
  text = text.substr(0, text.find_last_not_of(' ') + 1);
  if (text == "now") {
    return now;
  }
  if (text.ends_with(kAgo)) {
    constexpr std::chrono::milliseconds kLongest = std::chrono::years(200);
    const auto span = parse_duration(text.substr(0, text.size() - kAgo.size()));
    return span ? std::optional(now - std::min(*span, kLongest)) : std::nullopt;
  }
  return take(text, "@") ? read_since_1970(text) : read_calendar(text, now);
}

std::string format_fields(const std::tm& fields, char between) {
  return fmt::format("{:04}-{:02}-{:02}{}{:02}:{:02}:{:02}", std::int64_t{fields.tm_year} + kYearOfTm,
                     fields.tm_mon + 1, fields.tm_mday, between, fields.tm_hour, fields.tm_min,
                     fields.tm_sec);
}

}  // namespace

Result<Moment> parse_moment(std::string_view text, Moment now) {
  std::string lowered(text);
  std::ranges::transform(lowered, lowered.begin(),
                         [](unsigned char letter) { return static_cast<char>(std::tolower(letter)); });
  if (const std::optional<Moment> moment = read(lowered, now)) {
    return *moment;
  }
  return fail(EINVAL, fmt::format("'{}' is not a time; write one like '2h ago', 14:05, '2026-03-01 14:05' or "
                                  "2026-03-01T14:05:00Z",
                                  printable(text)));
}

std::string format_local(std::time_t time) {
  std::tm fields{};
  localtime_r(&time, &fields);
  return format_fields(fields, ' ');
}

std::string format_rfc3339(const std::timespec& time) {
  std::tm fields{};
  gmtime_r(&time.tv_sec, &fields);
  return format_fields(fields, 'T') + (time.tv_nsec == 0 ? "Z" : fmt::format(".{:09}Z", time.tv_nsec));
}

}  // namespace hither::cli
