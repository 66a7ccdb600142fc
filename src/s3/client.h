#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <span>
#include <string>

#include "base/result.h"
#include "s3/http.h"
#include "s3/key_ring.h"
#include "s3/replies.h"
#include "s3/settings.h"
#include "s3/signature.h"

namespace hither::s3 {

/// A request to a bucket, before it is signed.
struct Call {
  std::string method = "GET";
  std::string key;  ///< Whole, with the prefix. Empty for the bucket itself.
  Query query;
  Headers headers;
  std::span<const std::string_view> body;
  std::optional<Range> range;
  std::size_t most_bytes = Request().most_bytes;
};

/// Signed requests to one bucket. Thread-safe.
///
/// The operations retry whatever settles nothing, a refusal too, since the keys may be renewed meanwhile.
/// Then they fail with kUnavailable and a sentence.
class Client {
 public:
  /// Sends nothing to the bucket.
  static Result<std::unique_ptr<Client>> open(std::string_view url, const Environment& environment,
                                              bool instance_role = false, const Patience& patience = {});

  Client(Settings settings, std::unique_ptr<KeyRing> keys, const Patience& patience);

  [[nodiscard]] const Settings& settings() const { return settings_; }
  [[nodiscard]] const std::string& origin_of_keys() const { return keys_->origin(); }

  /// Exactly that range, or ENOENT, or EIO if the object is too short.
  Result<std::string> get(const std::string& key, std::uint64_t offset, std::size_t length);

  /// The store checks the body against its signed hash. EEXIST if a condition in `headers` fails.
  Result<void> put(const std::string& key, std::span<const std::string_view> parts,
                   const Headers& headers = {});

  /// Succeeds for an unknown key too.
  Result<void> remove(const std::string& key);

  /// Shows `visit` the keys that start with `prefix`, a page at a time and in any order, while it returns
  /// true.
  using Visitor = std::function<Result<bool>(const std::vector<std::string>& keys)>;
  Result<void> list(const std::string& prefix, const Visitor& visit, unsigned page_size = 1000);

  /// Retries only what is transient, and leaves the reply to the caller. Errors are those of Http::send().
  Result<Response> ask(const Call& call);

  /// The same for a request that needs no signing, or is presigned.
  Result<Response> ask_unsigned(const Request& request);

  /// The URL at which anyone may make the call, with its headers. The lifetime runs by the store's clock.
  [[nodiscard]] std::string presign(const Call& call, std::chrono::seconds lifetime) const;

  /// Fails the calls in progress, and all later ones.
  void cancel() { cancelled_ = true; }

 private:
  [[nodiscard]] Signable signable(const Call& call) const;

  /// Makes attempts, each signed afresh, until `settles` returns true or patience runs out.
  void pursue(const Call& call, const std::function<bool(Result<Response>)>& settles);

  template <typename T>
  Result<T> settle(const Call& call, const std::function<Result<T>(Response)>& read);

  void learn_from(const Response& response);

  const Settings settings_;
  const Endpoint bucket_;
  const std::unique_ptr<KeyRing> keys_;
  const Patience patience_;
  Http http_;
  CancelFlag cancelled_ = false;
  std::atomic<std::int64_t> store_ahead_s_ = 0;
};

}  // namespace hither::s3
