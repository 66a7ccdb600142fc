#include "audit/entry.h"

#include <algorithm>
#include <charconv>
#include <ctime>
#include <nlohmann/json.hpp>

namespace hither::audit {
namespace {

using Json = nlohmann::ordered_json;

constexpr std::string_view kExactEnding = "_hex";

std::optional<std::chrono::system_clock::time_point> parse_time(const std::string& text) {
  constexpr int kLastYear = 2261 - 1900;  // That the clock's type holds.
  std::tm parts{};
  const char* fraction = strptime(text.c_str(), "%Y-%m-%dT%H:%M:%S.", &parts);
  if (fraction == nullptr || parts.tm_year < 0 || parts.tm_year > kLastYear) {
    return std::nullopt;
  }
  std::uint32_t microseconds = 0;
  std::from_chars(fraction, text.data() + text.size(), microseconds);
  return std::chrono::system_clock::from_time_t(timegm(&parts)) + std::chrono::microseconds(microseconds);
}

std::string from_hex(std::string_view hex) {
  std::string bytes;
  for (; hex.size() >= 2; hex.remove_prefix(2)) {
    unsigned char byte = 0;
    std::from_chars(hex.data(), hex.data() + 2, byte, 16);
    bytes.push_back(static_cast<char>(byte));
  }
  return bytes;
}

/// Whether `text` is `start`, or goes on from it after a `separator`.
bool is_under(std::string_view text, std::string_view start, char separator) {
  return text.starts_with(start) &&
         (text.size() == start.size() || start.ends_with(separator) || text[start.size()] == separator);
}

}  // namespace

std::optional<Entry> Entry::parse(std::string_view line) {
  const Json object = Json::parse(line, nullptr, /*allow_exceptions=*/false);
  if (!object.is_object()) {
    return std::nullopt;
  }
  Entry entry;
  std::optional<std::chrono::system_clock::time_point> time;
  for (const auto& [key, value] : object.get_ref<const Json::object_t&>()) {
    std::string text = value.is_string() ? value.get<std::string>() : value.dump();
    if (key == "time") {
      time = parse_time(text);
    } else if (key == "event") {
      entry.event = std::move(text);
    } else if (key.ends_with(kExactEnding) && !entry.fields.empty() &&
               key == entry.fields.back().first + std::string(kExactEnding)) {
      entry.fields.back().second = from_hex(text);
    } else {
      entry.fields.emplace_back(key, std::move(text));
    }
  }
  if (!time || entry.event.empty()) {
    return std::nullopt;
  }
  entry.time = *time;
  return entry;
}

std::string_view Entry::field(std::string_view key) const {
  const auto found = std::ranges::find(fields, key, &std::pair<std::string, std::string>::first);
  return found == fields.end() ? std::string_view() : found->second;
}

bool Filter::admits(const Entry& entry) const {
  const auto is_event = [&entry](const std::string& one) { return is_under(entry.event, one, '.'); };
  return admits_time(entry.time) && (events.empty() || std::ranges::any_of(events, is_event)) &&
         (volume.empty() || is_under(entry.field("volume"), volume, '@')) &&
         (entry.field("client").starts_with(client) || entry.field("client_name") == client ||
          entry.field("label") == client) &&
         (path.empty() || is_under(entry.field("path"), path, '/') ||
          is_under(entry.field("from"), path, '/'));
}

bool Filter::admits_time(std::chrono::system_clock::time_point time) const {
  return time >= since.value_or(time) && time <= until.value_or(time);
}

bool Filter::may_admit(std::string_view line) const {
  constexpr std::string_view kStart = R"({"time":")";
  constexpr std::size_t kTimeSize = 27;
  if (!line.starts_with(kStart) || !line.ends_with('}')) {
    return true;
  }
  if (since || until) {
    if (const auto time = parse_time(std::string(line.substr(kStart.size(), kTimeSize)));
        time && !admits_time(*time)) {
      return false;
    }
  }
  // Only a line with an escape in it can hold a value in another spelling.
  const auto has = [line](const std::string& text) { return line.contains(text); };
  return line.contains('\\') ||
         ((events.empty() || std::ranges::any_of(events, has)) && has(volume) && has(client) && has(path));
}

}  // namespace hither::audit
