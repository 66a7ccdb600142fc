#include "s3/text.h"

#include <fmt/core.h>

#include <algorithm>
#include <charconv>
#include <ctime>

namespace hither::s3 {
namespace {

bool is_letter_or_digit(char one) {
  return (one >= 'a' && one <= 'z') || (one >= 'A' && one <= 'Z') || (one >= '0' && one <= '9');
}

}  // namespace

std::string_view trim(std::string_view text) {
  constexpr std::string_view kSpace = " \t\r\n";
  const std::size_t first = text.find_first_not_of(kSpace);
  return first == std::string_view::npos ? "" : text.substr(first, text.find_last_not_of(kSpace) + 1 - first);
}

std::string lower_case(std::string_view text) {
  std::string lower(text);
  for (char& one : lower) {
    one = one >= 'A' && one <= 'Z' ? static_cast<char>(one - 'A' + 'a') : one;
  }
  return lower;
}

std::pair<std::string_view, std::string_view> split_at(std::string_view text, std::string_view separator) {
  const std::size_t at = text.find(separator);
  if (at == std::string_view::npos) {
    return {text, ""};
  }
  return {text.substr(0, at), text.substr(at + separator.size())};
}

bool is_word(std::string_view text, std::string_view others) {
  return !text.empty() &&
         std::ranges::all_of(text, [&](char one) { return is_letter_or_digit(one) || others.contains(one); });
}

bool has_control_character(std::string_view text) {
  return std::ranges::any_of(text, [](unsigned char one) { return one < ' ' || one == 0x7f; });
}

std::optional<std::uint64_t> parse_number(std::string_view text) {
  std::uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  return error == std::errc() && end == text.end() ? std::optional(number) : std::nullopt;
}

std::string uri_encode(std::string_view text, std::string_view kept) {
  std::string encoded;
  for (const char one : text) {
    if (is_letter_or_digit(one) || std::string_view("-._~").contains(one) || kept.contains(one)) {
      encoded += one;
    } else {
      encoded += fmt::format("%{:02X}", static_cast<unsigned char>(one));
    }
  }
  return encoded;
}

Time calendar_now() { return std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now()); }

std::optional<Time> parse_iso_time(std::string_view text) {
  std::tm fields{};
  if (strptime(std::string(text).c_str(), "%Y-%m-%dT%H:%M:%S", &fields) == nullptr) {
    return std::nullopt;
  }
  return Time(std::chrono::seconds(timegm(&fields)));
}

std::string compact_time(Time time) {
  const std::time_t seconds = time.time_since_epoch().count();
  std::tm fields{};
  gmtime_r(&seconds, &fields);
  return fmt::format("{:04}{:02}{:02}T{:02}{:02}{:02}Z", fields.tm_year + 1900, fields.tm_mon + 1,
                     fields.tm_mday, fields.tm_hour, fields.tm_min, fields.tm_sec);
}

}  // namespace hither::s3
