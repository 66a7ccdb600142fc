#include "support/s3_faults.h"

#include <algorithm>
#include <map>
#include <mutex>
#include <optional>

#include "s3/http.h"
#include "support/s3_stub.h"

namespace hither {
namespace {

using Delivery = HttpStub::Delivery;
using Kind = std::pair<std::string, S3Caller>;

Kind kind_of(const HttpStub::Request& request) {
  return {request.target.contains("list-type=") ? "LIST" : request.method,
          request.target.contains("X-Amz-Signature=") ? S3Caller::kClient : S3Caller::kServer};
}

bool matches(const S3Requests& which, const Kind& kind) {
  return (which.method.empty() || which.method == kind.first) &&
         (which.caller == S3Caller::kAnyone || which.caller == kind.second);
}

void flip_a_byte(std::string& bytes) {
  if (!bytes.empty()) {
    bytes[bytes.size() / 2] ^= 1;
  }
}

}  // namespace

class S3Faults::Relay {
 public:
  struct Planned {
    S3Fault fault;
    int left;
    S3Requests which;
  };

  struct Tally {
    std::uint64_t count = 0;
    std::uint64_t bytes = 0;
  };

  explicit Relay(std::string gateway) : gateway_(std::move(gateway)) {}
  ~Relay() { stopping_ = true; }

  [[nodiscard]] const HttpStub& stub() const { return stub_; }
  [[nodiscard]] std::uint64_t spoilt() const { return spoilt_; }

  void plan(const Planned& planned) {
    const std::scoped_lock lock(mutex_);
    plan_.push_back(planned);
  }

  void heal() {
    const std::scoped_lock lock(mutex_);
    plan_.clear();
  }

  Tally tally(const S3Requests& which) {
    const std::scoped_lock lock(mutex_);
    Tally sum;
    for (const auto& [kind, one] : tallies_) {
      if (matches(which, kind)) {
        sum.count += one.count;
        sum.bytes += one.bytes;
      }
    }
    return sum;
  }

 private:
  HttpStub::Reply answer(const HttpStub::Request& request) {
    const Kind kind = kind_of(request);
    const std::optional<S3Fault> fault = admit(kind);
    HttpStub::Reply reply = fault ? spoil(request, *fault) : forward(request);
    const std::scoped_lock lock(mutex_);
    tallies_[kind].bytes += request.body.size() + reply.body.size();
    return reply;
  }

  std::optional<S3Fault> admit(const Kind& kind) {
    const std::scoped_lock lock(mutex_);
    ++tallies_[kind].count;
    const auto planned = std::ranges::find_if(
        plan_, [&](const Planned& one) { return one.left > 0 && matches(one.which, kind); });
    if (planned == plan_.end()) {
      return std::nullopt;
    }
    --planned->left;
    ++spoilt_;
    return planned->fault;
  }

  HttpStub::Reply spoil(HttpStub::Request request, S3Fault fault) {
    HttpStub::Reply reply;
    switch (fault) {
      case S3Fault::kInternalError:
        return HttpStub::s3_error(500, "InternalError");
      case S3Fault::kSlowDown:
        return HttpStub::s3_error(503, "SlowDown");
      case S3Fault::kAccessDenied:
        return HttpStub::s3_error(403, "AccessDenied");
      case S3Fault::kReset:
        return {.delivery = Delivery::kReset};
      case S3Fault::kStall:
        return {.delivery = Delivery::kNever};
      case S3Fault::kIgnoreRange:
        request.headers.erase("range");
        return forward(request);
      case S3Fault::kFlipRequest:
        flip_a_byte(request.body);
        return forward(request);
      case S3Fault::kLostReply:
      case S3Fault::kTruncate:
        reply = forward(request);
        reply.delivery = fault == S3Fault::kTruncate ? Delivery::kHalf : Delivery::kReset;
        break;
      case S3Fault::kFlipReply:
        reply = forward(request);
        flip_a_byte(reply.body);
        break;
    }
    return reply;
  }

  /// The Host header goes on as it came, because it is signed.
  HttpStub::Reply forward(const HttpStub::Request& request) {
    const std::string_view body = request.body;
    s3::Request onward{.method = request.method,
                       .url = gateway_ + request.target,
                       .headers = request.headers,
                       .body = std::span(&body, 1),
                       .most_bytes = kGiB};
    onward.headers.erase("content-length");
    Result<s3::Response> response = http_.send(onward, std::chrono::seconds(30), &stopping_);
    if (!response) {
      return {.delivery = Delivery::kReset};
    }
    for (const char* name : {"content-length", "transfer-encoding", "connection"}) {
      response->headers.erase(name);
    }
    return {.status = response->status, .headers = response->headers, .body = std::move(response->body)};
  }

  const std::string gateway_;
  s3::Http http_;
  s3::CancelFlag stopping_ = false;
  std::atomic<std::uint64_t> spoilt_ = 0;
  std::mutex mutex_;
  std::vector<Planned> plan_;
  std::map<Kind, Tally> tallies_;
  HttpStub stub_{[this](const HttpStub::Request& request) { return answer(request); }};
};

S3Faults::S3Faults(const S3Gateway& gateway) : relay_(std::make_unique<Relay>(gateway.endpoint())) {}

S3Faults::~S3Faults() = default;

std::string S3Faults::endpoint() const { return relay_->stub().endpoint(); }

void S3Faults::inject(S3Fault fault, int count, const S3Requests& which) {
  relay_->plan({.fault = fault, .left = count, .which = which});
}

void S3Faults::heal() { relay_->heal(); }

std::uint64_t S3Faults::count(const S3Requests& which) const { return relay_->tally(which).count; }

std::uint64_t S3Faults::bytes(const S3Requests& which) const { return relay_->tally(which).bytes; }

std::uint64_t S3Faults::spoilt() const { return relay_->spoilt(); }

std::uint64_t S3Faults::connections() const { return relay_->stub().connections(); }

}  // namespace hither
