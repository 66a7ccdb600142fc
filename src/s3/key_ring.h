#pragma once

#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "base/result.h"
#include "s3/environment.h"
#include "s3/keys.h"
#include "s3/patience.h"

namespace hither::s3 {

/// The keys to sign with. Those of a file or a role are fetched again by a thread: once a minute, well before
/// they expire, and when they have been refused. If that fails, the old ones stay. Thread-safe.
class KeyRing {
 public:
  using Source = std::function<Result<Keys>(const CancelFlag*)>;

  /// Takes the first that has keys: the variables, the profile, and if `instance_role` the machine's role.
  static Result<std::unique_ptr<KeyRing>> open(const Environment& environment, bool instance_role,
                                               const Patience& patience);

  /// With no `source`, the keys never change.
  KeyRing(Keys keys, std::string origin, Source source);
  ~KeyRing();

  /// Does not wait for I/O.
  [[nodiscard]] Keys current() const;

  /// Where they come from, to follow "the keys from".
  [[nodiscard]] const std::string& origin() const { return origin_; }

  /// Has them fetched again within a second. Does not wait.
  void note_refusal();

 private:
  void keep_fresh();

  /// False when it is time to stop.
  bool await_turn();

  const std::string origin_;
  const Source source_;
  mutable std::mutex mutex_;
  std::condition_variable changed_;
  Keys keys_;
  bool refused_ = false;
  CancelFlag stopping_ = false;
  std::jthread thread_;
};

}  // namespace hither::s3
