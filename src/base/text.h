#pragma once

#include <string>
#include <string_view>

/// Showing bytes that others chose. A character is *unsafe* if it can steer a terminal, end a line or turn
/// the direction of writing. See also printable() in base/bytes.h.
namespace hither {

/// `bytes` with each byte of an unsafe character, of broken UTF-8 and of `also` as \xHH. With nothing in
/// `also` it leaves its own output alone, so it suits sentences whose names may have been escaped already.
std::string one_line(std::string_view bytes, std::string_view also = {});

/// Appends a JSON string, with unsafe characters as \uHHHH. False if bytes that are not UTF-8 became U+FFFD.
bool append_json_string(std::string& json, std::string_view bytes);

/// The same JSON, with the unsafe characters that JSON allows in strings as \uHHHH. `json` is one line.
std::string with_safe_strings(std::string_view json);

}  // namespace hither
