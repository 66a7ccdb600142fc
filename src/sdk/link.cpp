#include "sdk/link.h"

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

}  // namespace

Result<std::shared_ptr<Link>> Link::connect(const std::string& name, Options options) {
  constexpr std::chrono::milliseconds kLongestPatience = std::chrono::years(10);
  options.patience = std::min(options.patience, kLongestPatience);
  HITHER_TRY(fill_in_folders(options));
  const client::Folders folders{.config = options.config_folder};
  HITHER_ASSIGN(const client::Profile profile, client::load_profile(folders, name));
  HITHER_ASSIGN(net::Dial dial, client::make_dial(folders, name));
  HITHER_ASSIGN(auto remote, client::Remote::connect(dial));
  return std::make_shared<Link>(std::move(options), profile.volume_id(), std::move(dial), std::move(remote));
}

Link::Link(Options options, std::string volume_id, net::Dial dial, std::unique_ptr<client::Remote> remote)
    : options_(std::move(options)),
      volume_id_(std::move(volume_id)),
      dial_(std::move(dial)),
      remote_(std::move(remote)) {}

Result<proto::Outcome> Link::run(proto::Command command) {
  UserCall call(options_);
  return remote_->run(std::move(command), call, persistence());
}

Result<std::shared_ptr<Session>> Link::session() {
  const std::scoped_lock opening(opening_);
  if (!session_ || session_->has_ended()) {
    HITHER_ASSIGN(session_, Session::open(dial_, options_));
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
