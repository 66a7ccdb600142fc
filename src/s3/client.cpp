#include "s3/client.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>

#include "s3/digest.h"

namespace hither::s3 {
namespace {

constexpr std::chrono::seconds kLongestLifetime = std::chrono::days(7);

/// A Date header is rounded, and has travelled. A difference within this says nothing.
constexpr std::chrono::seconds kClockNoise{3};

}  // namespace

Result<std::unique_ptr<Client>> Client::open(std::string_view url, const Environment& environment,
                                             bool instance_role, const Patience& patience) {
  HITHER_ASSIGN(Settings settings, read_settings(url, environment));
  HITHER_ASSIGN(std::unique_ptr<KeyRing> keys, KeyRing::open(environment, instance_role, patience));
  return std::make_unique<Client>(std::move(settings), std::move(keys), patience);
}

Client::Client(Settings settings, std::unique_ptr<KeyRing> keys, const Patience& patience)
    : settings_(std::move(settings)),
      bucket_(settings_.bucket_endpoint()),
      keys_(std::move(keys)),
      patience_(patience),
      http_(settings_.ca_bundle) {}

Signable Client::signable(const Call& call) const {
  Signable request{.method = call.method,
                   .path = bucket_.path,
                   .query = call.query,
                   .headers = call.headers,
                   .region = settings_.region,
                   .time = calendar_now()};
  if (!call.key.empty() || settings_.virtual_host) {
    request.path += "/" + uri_encode(call.key, "/");
  }
  request.headers["host"] = bucket_.authority;
  return request;
}

void Client::learn_from(const Response& response) {
  if (response.status == 400 || response.status == 401 || response.status == 403) {
    keys_->note_refusal();
  }
  // A long body would make the date old.
  if (const std::optional<Time> date = response.date();
      date && response.succeeded() && response.body.size() < kMiB) {
    const std::chrono::seconds ahead = *date - calendar_now();
    store_ahead_s_ = std::chrono::abs(ahead) > kClockNoise ? ahead.count() : 0;
  }
}

void Client::pursue(const Call& call, const std::function<bool(Result<Response>)>& settles) {
  Signable plain = signable(call);
  plain.headers[kPayloadHashHeader] = to_hex(sha256(call.body));
  Request request{
      .method = call.method,
      .url = bucket_.origin() + plain.path + (call.query.empty() ? "" : "?") + query_string(call.query),
      .body = call.body,
      .range = call.range,
      .most_bytes = call.most_bytes};
  retry(patience_, &cancelled_, [&](std::chrono::milliseconds stall_time) {
    plain.time = calendar_now();
    request.headers = sign(plain, keys_->current());
    Result<Response> response = http_.send(request, stall_time, &cancelled_);
    if (response) {
      learn_from(*response);
    }
    return settles(std::move(response));
  });
}

template <typename T>
Result<T> Client::settle(const Call& call, const std::function<Result<T>(Response)>& read) {
  Result<T> outcome;
  pursue(call, [&](Result<Response> response) {
    outcome = response ? read(*std::move(response)) : fail(kUnavailable, response.error().message);
    return outcome || outcome.error().code != kUnavailable;
  });
  if (!outcome && outcome.error().code == kUnavailable) {
    return fail(kUnavailable, fmt::format("the bucket {} at {} is unavailable: {}", settings_.location.bucket,
                                          settings_.endpoint.origin(), outcome.error().message));
  }
  return outcome;
}

Result<std::string> Client::get(const std::string& key, std::uint64_t offset, std::size_t length) {
  return settle<std::string>({.key = key, .range = range_to_ask(offset, length)}, [&](Response response) {
    return read_range(std::move(response), offset, length);
  });
}

Result<void> Client::put(const std::string& key, std::span<const std::string_view> parts,
                         const Headers& headers) {
  return settle<void>({.method = "PUT", .key = key, .headers = headers, .body = parts}, read_put);
}

Result<void> Client::remove(const std::string& key) {
  HITHER_CHECK(!key.empty());  // That would be the bucket.
  return settle<void>({.method = "DELETE", .key = key}, read_removal);
}

Result<void> Client::list(const std::string& prefix, const Visitor& visit, unsigned page_size) {
  Call call{.query = {{"list-type", "2"}, {"max-keys", std::to_string(page_size)}, {"prefix", prefix}}};
  std::set<std::string> tokens;
  while (true) {
    HITHER_ASSIGN(Page page, settle<Page>(call, read_page));
    std::erase_if(page.keys, [&](const std::string& key) { return !key.starts_with(prefix); });
    HITHER_ASSIGN(const bool goes_on, visit(page.keys));
    if (!goes_on || page.next.empty()) {
      return {};
    }
    if (!tokens.insert(page.next).second) {
      return fail(kUnavailable,
                  "the listing of the bucket " + settings_.location.bucket + " goes in a circle");
    }
    call.query["continuation-token"] = page.next;
  }
}

Result<Response> Client::ask(const Call& call) {
  Result<Response> last;
  pursue(call, [&](Result<Response> response) {
    last = std::move(response);
    return !is_transient(last);
  });
  return last;
}

Result<Response> Client::ask_unsigned(const Request& request) {
  return send_patiently(http_, request, patience_, &cancelled_);
}

std::string Client::presign(const Call& call, std::chrono::seconds lifetime) const {
  Signable request = signable(call);
  request.time += std::chrono::seconds(store_ahead_s_.load());
  return bucket_.origin() + request.path + "?" +
         s3::presign(request, keys_->current(),
                     std::clamp(lifetime, std::chrono::seconds(1), kLongestLifetime));
}

}  // namespace hither::s3
