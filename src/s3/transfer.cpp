#include "s3/transfer.h"

#include "s3/environment.h"
#include "s3/http.h"
#include "s3/replies.h"

namespace hither::s3 {
namespace {

Headers parse_headers(std::span<const std::string> lines) {
  Headers headers;
  for (const std::string& line : lines) {
    const auto [name, value] = split_at(line, ":");
    headers[lower_case(name)] = trim(value);
  }
  return headers;
}

Failure unavailable(const Error& cause) {
  return fail(kUnavailable, "the bucket is unavailable: " + cause.message);
}

}  // namespace

Transfers::Transfers(Patience patience)
    : patience_(patience), http_(std::make_unique<Http>(variable(process_environment(), "AWS_CA_BUNDLE"))) {}

Transfers::~Transfers() = default;

Result<std::string> Transfers::get(const std::string& url, std::span<const std::string> headers,
                                   std::uint64_t offset, std::size_t length, const CancelFlag* cancel) {
  const Request request{.url = url, .headers = parse_headers(headers), .range = range_to_ask(offset, length)};
  Result<Response> response = send_patiently(*http_, request, patience_, cancel);
  if (!response) {
    return unavailable(response.error());
  }
  Result<std::string> bytes = read_range(*std::move(response), offset, length);
  if (!bytes && bytes.error().code == kUnavailable) {
    return unavailable(bytes.error());
  }
  return bytes;
}

Result<void> Transfers::put(const std::string& url, std::span<const std::string> headers,
                            std::span<const std::string_view> parts, const CancelFlag* cancel) {
  const Request request{.method = "PUT", .url = url, .headers = parse_headers(headers), .body = parts};
  const Result<Response> response = send_patiently(*http_, request, patience_, cancel);
  if (!response) {
    return unavailable(response.error());
  }
  if (const Result<void> stored = read_put(*response); !stored && stored.error().code != EEXIST) {
    return unavailable(stored.error());
  }
  return {};
}

}  // namespace hither::s3
