#include "sdk/link.h"

#include "client/keyring.h"
#include "client/profile.h"
#include "proto/commands.pb.h"
#include "sdk/session.h"

namespace hither::sdk {
namespace {

Result<void> fill_in_folders(Options& options) {
  if (!options.config_folder.empty() && !options.state_folder.empty() && !options.cache_folder.empty()) {
    return {};
  }
  HITHER_ASSIGN(const client::Folders usual, client::Folders::from_environment());
  options.config_folder = options.config_folder.empty() ? usual.config : options.config_folder;
  options.state_folder = options.state_folder.empty() ? usual.state : options.state_folder;
  options.cache_folder = options.cache_folder.empty() ? usual.cache : options.cache_folder;
  return {};
}

/// Takes the passphrase, or the way to it, out of the options. Empty if they have neither.
client::Keyring::Ask take_passphrase(Options& options) {
  auto ask = std::exchange(options.ask_passphrase, nullptr);
  if (!options.passphrase.empty()) {
    chunk::Secret given = chunk::Secret::take(options.passphrase);
    options.passphrase.clear();
    return [given = std::move(given)](bool /*is_new*/) -> hither::Result<chunk::Secret> { return given; };
  }
  if (!ask) {
    return nullptr;
  }
  return [ask = std::move(ask)](bool is_new) -> hither::Result<chunk::Secret> {
    Result<std::string> answer = ask(is_new);
    if (!answer) {
      return hither::fail(answer.error().code, answer.error().message);
    }
    return chunk::Secret::take(*answer);
  };
}

}  // namespace

Result<std::shared_ptr<Link>> Link::connect(const std::string& name, Options options) {
  constexpr std::chrono::milliseconds kLongestPatience = std::chrono::years(10);
  options.patience = std::min(options.patience, kLongestPatience);
  const bool insists = !options.passphrase.empty();
  const client::Keyring::Ask ask = take_passphrase(options);
  HITHER_TRY(fill_in_folders(options));
  const client::Folders folders{.config = options.config_folder, .state = options.state_folder};
  HITHER_ASSIGN(const client::Profile profile, client::load_profile(folders, name));
  HITHER_ASSIGN(net::Dial dial, client::make_dial(folders, name));
  HITHER_ASSIGN(auto remote, client::Remote::connect(dial));
  const client::Keyring keyring(folders, name, profile, [&](const net::Frame& request) {
    UserCall call(options);
    return remote->exchange(request, call, {.patience = options.patience});
  });
  hither::Result<client::VolumeKey> key = keyring.unlock(remote->encryption(), ask);
  if (!key && ask) {
    return fail(key.error());
  }
  if (key && !*key && insists) {
    return keyring.not_encrypted();
  }
  return std::make_shared<Link>(std::move(options), profile.volume_id(), std::move(dial), std::move(remote),
                                std::move(key));
}

Link::Link(Options options, std::string volume_id, net::Dial dial, std::unique_ptr<client::Remote> remote,
           hither::Result<client::VolumeKey> key)
    : options_(std::move(options)),
      volume_id_(std::move(volume_id)),
      dial_(std::move(dial)),
      remote_(std::move(remote)),
      key_(std::move(key)) {}

Result<proto::Outcome> Link::run(proto::Command command) {
  UserCall call(options_);
  return remote_->run(std::move(command), call, persistence());
}

hither::Result<void> Link::confirm_key() {
  HITHER_ASSIGN(const client::VolumeKey key, key_);
  if (!key) {
    return {};
  }
  return client::Keyring::confirm(*key, [this](const net::Frame& request) {
    UserCall call(options_);
    return remote_->exchange(request, call, persistence());
  });
}

Result<std::shared_ptr<Session>> Link::session() {
  HITHER_TRY(key_);
  const std::scoped_lock opening(opening_);
  if (!session_ || session_->has_ended()) {
    HITHER_ASSIGN(auto opened, Session::open(dial_, options_, *key_));
    HITHER_TRY(confirm_key());  // A later restore ends the session.
    session_ = std::move(opened);
  }
  return session_;
}

std::unique_ptr<client::BulkPool> Link::take_pool() {
  const std::scoped_lock lock(mutex_);
  return spare_pool_ ? std::move(spare_pool_) : std::make_unique<client::BulkPool>(dial_);
}

void Link::give_back(std::unique_ptr<client::BulkPool> idle) {
  const std::scoped_lock lock(mutex_);
  std::swap(spare_pool_, idle);
}

}  // namespace hither::sdk
