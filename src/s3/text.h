#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

/// The small grammar that headers, URLs and AWS's files share.
namespace hither::s3 {

using Time = std::chrono::sys_seconds;

[[nodiscard]] std::string_view trim(std::string_view text);
[[nodiscard]] std::string lower_case(std::string_view text);

/// What is before and after the first `separator`. With none, all is before.
[[nodiscard]] std::pair<std::string_view, std::string_view> split_at(std::string_view text,
                                                                     std::string_view separator);

/// Whether it is not empty, and has only ASCII letters, digits and characters of `others`.
[[nodiscard]] bool is_word(std::string_view text, std::string_view others = "");

[[nodiscard]] bool has_control_character(std::string_view text);

/// Decimal digits and nothing else.
[[nodiscard]] std::optional<std::uint64_t> parse_number(std::string_view text);

/// As SigV4 wants it: all but letters, digits, "-._~" and `kept` becomes an escape in upper case.
[[nodiscard]] std::string uri_encode(std::string_view text, std::string_view kept = "");

[[nodiscard]] Time calendar_now();

/// 2013-05-24T00:00:00Z
[[nodiscard]] std::optional<Time> parse_iso_time(std::string_view text);

/// 20130524T000000Z
[[nodiscard]] std::string compact_time(Time time);

}  // namespace hither::s3
