#include "base/text.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>

#include "base/bytes.h"

namespace hither {
namespace {

constexpr std::uint32_t kReplacement = 0xFFFD;

struct Character {
  std::string_view bytes;
  std::uint32_t code = kReplacement;
  bool is_broken = false;  ///< Then it is one byte.

  [[nodiscard]] bool is_unsafe() const {
    return is_broken || code < 0x20 || (code >= 0x7F && code <= 0x9F) || (code >= 0x2028 && code <= 0x202E) ||
           (code >= 0x2066 && code <= 0x2069);
  }
};

/// Of `rest`, which is not empty.
Character first_character(std::string_view rest) {
  const auto lead = static_cast<unsigned char>(rest.front());
  const auto length = static_cast<std::size_t>(std::countl_one(lead));
  if (length == 0) {
    return {.bytes = rest.substr(0, 1), .code = lead};
  }
  const Character broken{.bytes = rest.substr(0, 1), .is_broken = true};
  if (length == 1 || length > 4 || length > rest.size()) {
    return broken;
  }
  std::uint32_t code = lead & (0x7FU >> length);
  for (const char byte : rest.substr(1, length - 1)) {
    if (std::countl_one(static_cast<unsigned char>(byte)) != 1) {
      return broken;
    }
    code = code << 6U | (static_cast<unsigned char>(byte) & 0x3FU);
  }
  constexpr std::array<std::uint32_t, 5> kLeastOfLength{0, 0, 0x80, 0x800, 0x10000};
  if (code < kLeastOfLength.at(length) || code > 0x10FFFF || (code >= 0xD800 && code <= 0xDFFF)) {
    return broken;
  }
  return {.bytes = rest.substr(0, length), .code = code};
}

template <typename Visit>
void for_each_character(std::string_view bytes, const Visit& visit) {
  while (!bytes.empty()) {
    const Character next = first_character(bytes);
    visit(next);
    bytes.remove_prefix(next.bytes.size());
  }
}

void append_for_json(std::string& json, const Character& character) {
  if (character.is_unsafe()) {
    json += fmt::format("\\u{:04x}", character.code);
  } else {
    json += character.bytes;
  }
}

}  // namespace

std::string one_line(std::string_view bytes, std::string_view also) {
  std::string text;
  for_each_character(bytes, [&](const Character& next) {
    if (!next.is_unsafe() && !also.contains(next.bytes)) {
      text += next.bytes;
      return;
    }
    for (const char& byte : next.bytes) {
      text += "\\x" + to_hex({&byte, 1});
    }
  });
  return text;
}

bool append_json_string(std::string& json, std::string_view bytes) {
  const auto is_plain = [](char byte) { return byte >= ' ' && byte <= '~' && byte != '"' && byte != '\\'; };
  const auto plain = static_cast<std::size_t>(std::ranges::find_if_not(bytes, is_plain) - bytes.begin());
  json.push_back('"');
  json += bytes.substr(0, plain);
  bool is_exact = true;
  for_each_character(bytes.substr(plain), [&](const Character& next) {
    if (next.code == '"' || next.code == '\\') {
      json.push_back('\\');
    }
    append_for_json(json, next);
    is_exact &= !next.is_broken;
  });
  json.push_back('"');
  return is_exact;
}

std::string with_safe_strings(std::string_view json) {
  std::string safe;
  for_each_character(json, [&safe](const Character& next) { append_for_json(safe, next); });
  return safe;
}

}  // namespace hither
