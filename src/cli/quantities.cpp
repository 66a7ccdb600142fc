#include "cli/quantities.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <charconv>
#include <cmath>
#include <optional>

#include "base/bytes.h"

namespace hither::cli {
namespace {

/// Far above any real size or time, and leaves room to add to it.
constexpr double kTooLarge = 0x1p62;
constexpr std::string_view kSizePrefixes = "kmgtp";

struct TimeUnit {
  std::array<std::string_view, 3> names;
  std::int64_t milliseconds;
};

constexpr std::array<TimeUnit, 6> kTimeUnits{{{.names = {"w", "week", "wk"}, .milliseconds = 604'800'000},
                                              {.names = {"d", "day", "day"}, .milliseconds = 86'400'000},
                                              {.names = {"h", "hour", "hr"}, .milliseconds = 3'600'000},
                                              {.names = {"m", "minute", "min"}, .milliseconds = 60'000},
                                              {.names = {"s", "second", "sec"}, .milliseconds = 1000},
                                              {.names = {"ms", "millisecond", "msec"}, .milliseconds = 1}}};

struct Term {
  double number = 0;
  std::string unit;  ///< In lower case.
};

void skip_spaces(std::string_view& text) {
  text.remove_prefix(std::min(text.find_first_not_of(" \t"), text.size()));
}

/// Takes a number, and the letters after it, off the front of `text`.
std::optional<Term> take_term(std::string_view& text) {
  skip_spaces(text);
  const std::string_view digits = text.substr(0, text.find_first_not_of("0123456789."));
  Term term;
  const auto [end, error] = std::from_chars(digits.begin(), digits.end(), term.number);
  if (error != std::errc() || end != digits.end()) {
    return std::nullopt;
  }
  text.remove_prefix(digits.size());
  skip_spaces(text);
  for (; !text.empty() && std::isalpha(static_cast<unsigned char>(text.front())) != 0;
       text.remove_prefix(1)) {
    term.unit.push_back(static_cast<char>(std::tolower(text.front())));
  }
  skip_spaces(text);
  return term;
}

std::optional<double> bytes_in(std::string_view unit) {
  if (unit.empty() || unit == "b") {
    return 1;
  }
  const std::size_t index = kSizePrefixes.find(unit.front());
  const std::string_view rest = unit.substr(1);
  if (index == std::string_view::npos || (!rest.empty() && rest != "b" && rest != "i" && rest != "ib")) {
    return std::nullopt;
  }
  return std::pow(rest == "b" ? 1000.0 : 1024.0, static_cast<double>(index + 1));
}

std::optional<double> milliseconds_in(std::string_view unit) {
  if (unit.size() > 2 && unit.ends_with('s')) {
    unit.remove_suffix(1);
  }
  for (const TimeUnit& known : kTimeUnits) {
    if (std::ranges::find(known.names, unit) != known.names.end()) {
      return static_cast<double>(known.milliseconds);
    }
  }
  return std::nullopt;
}

}  // namespace

Result<std::uint64_t> parse_size(std::string_view text) {
  std::string_view rest = text;
  const std::optional<Term> term = take_term(rest);
  const std::optional<double> unit = term ? bytes_in(term->unit) : std::nullopt;
  if (!unit || !rest.empty() || term->number * *unit >= kTooLarge) {
    return fail(EINVAL,
                fmt::format("'{}' is not a size; write one like 500M, 10GiB or 1.5T", printable(text)));
  }
  return static_cast<std::uint64_t>(std::llround(term->number * *unit));
}

Result<std::chrono::milliseconds> parse_duration(std::string_view text) {
  double total = 0;
  std::string_view rest = text;
  for (bool first = true; first || !rest.empty(); first = false) {
    const std::optional<Term> term = take_term(rest);
    const bool alone = term && term->unit.empty() && first && rest.empty();
    const std::optional<double> unit = term ? milliseconds_in(alone ? "s" : term->unit) : std::nullopt;
    total += unit ? term->number * *unit : kTooLarge;
    if (total >= kTooLarge) {
      return fail(EINVAL,
                  fmt::format("'{}' is not a time; write one like 30s, 10m, 24h or 7d", printable(text)));
    }
  }
  return std::chrono::milliseconds(std::llround(total));
}

std::string format_size(std::uint64_t bytes) {
  if (bytes < kKiB) {
    return fmt::format("{} B", bytes);
  }
  double amount = static_cast<double>(bytes) / kKiB;
  std::size_t index = 0;
  for (; amount >= kKiB && index + 1 < kSizePrefixes.size(); ++index) {
    amount /= kKiB;
  }
  return fmt::format("{:.1f} {}iB", amount, static_cast<char>(std::toupper(kSizePrefixes[index])));
}

std::string format_duration(std::chrono::milliseconds time) {
  if (time.count() == 0) {
    return "0s";
  }
  const TimeUnit& unit = *std::ranges::find_if(
      kTimeUnits, [time](const TimeUnit& next) { return time.count() % next.milliseconds == 0; });
  return fmt::format("{}{}", time.count() / unit.milliseconds, unit.names.front());
}

std::string count_of(std::uint64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

}  // namespace hither::cli
