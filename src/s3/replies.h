#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/result.h"
#include "s3/http.h"

/// What a store's replies mean. A reply that proves nothing is kUnavailable, with a clause for its message.
namespace hither::s3 {

/// A field of an error document, if it is a plain word. The free text of these documents is never passed on,
/// because stores quote keys and tokens in it.
[[nodiscard]] std::string error_field(const Response& response, const char* name = "Code");

/// Such as "503 SlowDown".
[[nodiscard]] std::string describe(const Response& response);

[[nodiscard]] Failure refusal(const Response& response);

/// Whether the same request may well succeed in a moment.
[[nodiscard]] bool is_transient(const Result<Response>& response);

/// Sends the same request until its outcome is not transient, or patience runs out.
Result<Response> send_patiently(Http& http, const Request& request, const Patience& patience,
                                const CancelFlag* cancel);

/// The range to ask for, in order to read this one, which may be empty or beyond any object.
[[nodiscard]] Range range_to_ask(std::uint64_t offset, std::size_t length);

/// The bytes, from the reply to range_to_ask(). ENOENT or EIO only on the store's own word that the object is
/// missing or too short.
Result<std::string> read_range(Response response, std::uint64_t offset, std::size_t length);

/// EEXIST if the request was to replace nothing, and the key is taken.
Result<void> read_put(const Response& response);

Result<void> read_removal(const Response& response);

struct Page {
  std::vector<std::string> keys;  ///< In any order. There may be none, and yet more pages.
  std::string next;               ///< The token for the next page. Empty on the last.
};

Result<Page> read_page(const Response& response);

}  // namespace hither::s3
