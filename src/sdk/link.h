#pragma once

#include <mutex>

#include "client/bulk_pool.h"
#include "client/options.h"
#include "client/remote.h"
#include "hither/volume.h"
#include "sdk/failure.h"

namespace hither::sdk {

class Session;

/// A call that ends when the program says so.
class UserCall final : public client::Call {
 public:
  explicit UserCall(const Options& options) : options_(options) {}
  bool interrupted(bool /*any_signal*/) override { return options_.interrupted && options_.interrupted(); }

 private:
  const Options& options_;
};

/// The connections that the copies of a Volume share. Thread-safe.
class Link {
 public:
  static Result<std::shared_ptr<Link>> connect(const std::string& name, Options options);

  Link(Options options, std::string volume_id, net::Dial dial, std::unique_ptr<client::Remote> remote,
       hither::Result<client::VolumeKey> key);

  Result<proto::Outcome> run(proto::Command command);

  /// For an encrypted volume, asks whether the server still has the key. Content may then be committed.
  hither::Result<void> confirm_key();

  /// Opened by the first who asks.
  Result<std::shared_ptr<Session>> session();

  /// A publication has a pool to itself, because stopping one is the only way to call off its requests.
  std::unique_ptr<client::BulkPool> take_pool();
  void give_back(std::unique_ptr<client::BulkPool> idle);

  [[nodiscard]] client::Remote& remote() { return *remote_; }
  [[nodiscard]] const Options& options() const { return options_; }
  [[nodiscard]] client::Persistence persistence() const { return {.patience = options_.patience}; }
  [[nodiscard]] const std::string& volume_id() const { return volume_id_; }

  /// Or why no content may move.
  [[nodiscard]] const hither::Result<client::VolumeKey>& key() const { return key_; }
  [[nodiscard]] bool is_encrypted() const { return !key_ || *key_ != nullptr; }

 private:
  const Options options_;
  const std::string volume_id_;
  const net::Dial dial_;
  const std::unique_ptr<client::Remote> remote_;
  const hither::Result<client::VolumeKey> key_;

  std::mutex opening_;
  std::shared_ptr<Session> session_;

  std::mutex mutex_;
  std::unique_ptr<client::BulkPool> spare_pool_;
};

}  // namespace hither::sdk
