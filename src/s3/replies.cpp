#include "s3/replies.h"

#include <fmt/core.h>

#include <pugixml.hpp>

namespace hither::s3 {
namespace {

constexpr std::uint64_t kBeyondAnyObject = std::uint64_t{1} << 50U;
constexpr std::size_t kLongestField = 64;

Failure too_short() { return fail(EIO, "the object is shorter than expected"); }

Failure nonsense(const Response& response) {
  return fail(kUnavailable, fmt::format("its answer of {} does not fit the request", response.status));
}

bool is_missing(const Response& response) {
  return response.status == 404 && error_field(response) == "NoSuchKey";
}

/// A gateway's maintenance page may say 200 too.
bool is_about_an_object(const Response& response) { return response.headers.contains("etag"); }

bool is_beyond_any_object(std::uint64_t offset, std::size_t length) {
  return offset > kBeyondAnyObject || length > kBeyondAnyObject;
}

Result<std::string> read_asked_range(Response response, Range asked) {
  if (is_missing(response)) {
    return fail(ENOENT, "the object is missing");
  }
  if (response.status == 416 && error_field(response) == "InvalidRange") {
    return too_short();
  }
  if (!response.succeeded()) {
    return refusal(response);
  }
  const std::uint64_t end = asked.offset + asked.length;
  const std::string range = response.header("content-range");
  const auto [span, whole] = split_at(range, "/");
  const bool is_whole_object = range.empty() && response.status == 200 && is_about_an_object(response);
  if (response.body.size() == asked.length &&
      (is_whole_object || span == fmt::format("bytes {}-{}", asked.offset, end - 1))) {
    return std::move(response.body);
  }
  const std::optional<std::uint64_t> size =
      is_whole_object ? parse_number(response.header("content-length")) : parse_number(whole);
  return size && *size < end ? too_short() : nonsense(response);
}

}  // namespace

std::string error_field(const Response& response, const char* name) {
  pugi::xml_document document;
  if (response.succeeded() || !document.load_buffer(response.body.data(), response.body.size())) {
    return {};
  }
  const std::string_view text = trim(document.child("Error").child_value(name));
  return is_word(text, "-_") && text.size() <= kLongestField ? std::string(text) : "";
}

std::string describe(const Response& response) {
  const std::string code = error_field(response);
  return fmt::format("{}{}{}", response.status, code.empty() ? "" : " ", code);
}

Failure refusal(const Response& response) { return fail(kUnavailable, "it answered " + describe(response)); }

bool is_transient(const Result<Response>& response) {
  if (!response) {
    return response.error().code != EINVAL && response.error().code != EPROTO;
  }
  const int status = response->status;
  // 409 is two writes of one key at once, as when a retry overtakes its first attempt.
  return (status >= 500 && status != 501) || status == 408 || status == 409 || status == 429 ||
         (status == 400 && error_field(*response) == "RequestTimeout");
}

Result<Response> send_patiently(Http& http, const Request& request, const Patience& patience,
                                const CancelFlag* cancel) {
  Result<Response> response;
  retry(patience, cancel, [&](std::chrono::milliseconds stall_time) {
    response = http.send(request, stall_time, cancel);
    return !is_transient(response);
  });
  return response;
}

// HTTP has no empty range, and the reply to a HEAD does not tell a missing object from a missing bucket.
Range range_to_ask(std::uint64_t offset, std::size_t length) {
  if (is_beyond_any_object(offset, length) || (offset == 0 && length == 0)) {
    return {.offset = 0, .length = 1};
  }
  return length == 0 ? Range{.offset = offset - 1, .length = 1} : Range{.offset = offset, .length = length};
}

Result<std::string> read_range(Response response, std::uint64_t offset, std::size_t length) {
  Result<std::string> bytes = read_asked_range(std::move(response), range_to_ask(offset, length));
  if (bytes && is_beyond_any_object(offset, length)) {
    return too_short();
  }
  if (length == 0 && (bytes || (offset == 0 && bytes.error().code == EIO))) {
    return std::string();
  }
  return bytes;
}

Result<void> read_put(const Response& response) {
  if (response.status == 412) {
    return fail(EEXIST, "the object exists already");
  }
  if (!response.succeeded()) {
    return refusal(response);
  }
  if (!is_about_an_object(response)) {
    return nonsense(response);
  }
  return {};
}

Result<void> read_removal(const Response& response) {
  if (!response.succeeded() && !is_missing(response)) {
    return refusal(response);
  }
  if (response.succeeded() && !response.body.empty()) {
    return nonsense(response);
  }
  return {};
}

Result<Page> read_page(const Response& response) {
  if (!response.succeeded()) {
    return refusal(response);
  }
  pugi::xml_document document;
  if (!document.load_buffer(response.body.data(), response.body.size())) {
    return nonsense(response);
  }
  const pugi::xml_node listing = document.child("ListBucketResult");
  const bool has_more = listing.child("IsTruncated").text().as_bool();
  Page page{.next = has_more ? listing.child_value("NextContinuationToken") : ""};
  if (!listing || (has_more && page.next.empty())) {
    return nonsense(response);
  }
  for (const pugi::xml_node entry : listing.children("Contents")) {
    page.keys.emplace_back(entry.child_value("Key"));
  }
  return page;
}

}  // namespace hither::s3
