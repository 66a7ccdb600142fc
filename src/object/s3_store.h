#pragma once

#include <memory>
#include <optional>
#include <string>

#include "base/result.h"
#include "object/store.h"
#include "s3/environment.h"
#include "s3/patience.h"

namespace hither::object {

struct S3Options {
  std::string url;  ///< s3://BUCKET or s3://BUCKET/PREFIX

  /// Whether to ask the machine's metadata service when there are no other keys.
  bool instance_role = false;

  /// Where the AWS_* variables come from, if not from this process.
  std::optional<s3::Environment> environment;
  s3::Patience patience;
};

/// The part of an S3 bucket below one prefix. Thread-safe. See docs/formats/objects.md.
///
/// A `sub_prefix` is one or more names joined by slashes, such as a volume's key. Every failure is
/// kUnavailable, after a few seconds of retries.
class Bucket {
 public:
  virtual ~Bucket() = default;

  /// Sends no request. The store may outlive this object. Putting the same bytes under a name again succeeds.
  [[nodiscard]] virtual std::shared_ptr<Store> open(const std::string& sub_prefix) = 0;

  /// Removes every object of the stores at or below it. Keys of any other shape stay.
  virtual Result<void> erase_all(const std::string& sub_prefix) = 0;

  /// For shutting down: calls in progress and all later ones, on its stores too, fail with kUnavailable at
  /// once.
  virtual void cancel() = 0;

  /// s3://BUCKET/PREFIX, spelt the same for all URLs that mean it. It holds no secret.
  [[nodiscard]] virtual std::string url() const = 0;
};

/// Finds the endpoint and the keys, and proves that they can list, write, read and delete there. An error
/// names the cause and the next step, and holds no secret.
Result<std::shared_ptr<Bucket>> connect_bucket(const S3Options& options);

}  // namespace hither::object
