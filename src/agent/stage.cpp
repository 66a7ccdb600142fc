#include "agent/stage.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <filesystem>

namespace hither::agent {
namespace {

void remove_tree(const std::string& path) {
  std::error_code ignored;
  std::filesystem::remove_all(path, ignored);
}

/// Not durable, unlike make_folders(), for nothing here outlasts the agent.
Result<void> make_way_for(const std::filesystem::path& path) {
  std::error_code error;
  std::filesystem::create_directories(path.parent_path(), error);
  return error ? fail(error.value()) : Result<void>();
}

Result<void> write_copy(const Access& access, File& file, const std::string& path) {
  HITHER_TRY(make_way_for(path));
  HITHER_ASSIGN(const Descriptor copy, open_file(path, O_WRONLY | O_CREAT | O_TRUNC, 0700));
  std::string buffer(wire::kMostData, '\0');
  for (std::uint64_t offset = 0;; offset += buffer.size()) {
    HITHER_ASSIGN(const std::size_t got, file.read(access, offset, buffer));
    HITHER_TRY(write_at(copy, offset, {buffer.data(), got}));
    if (got < buffer.size()) {
      return {};
    }
  }
}

}  // namespace

Stage::Stage(std::string folder, std::uint64_t most_bytes)
    : folder_(std::move(folder)), most_bytes_(most_bytes) {
  remove_tree(folder_);
}

Stage::~Stage() { remove_tree(folder_); }

Result<std::string> Stage::copy(const Access& access, File& file, const std::string& tail) {
  const std::string copies = folder_ + "/copies";
  std::string path = copies + tail;
  HITHER_ASSIGN(const client::Attributes now, file.attributes(access.core, access.call));
  std::unique_lock lock(mutex_);
  if (const auto known = copies_.find(tail);
      known != copies_.end() && is_same_version(known->second, now) && ::access(path.c_str(), X_OK) == 0) {
    return path;
  }
  lock.unlock();

  const std::string draft = fmt::format("{}/drafts/{}", folder_, ++last_draft_);
  if (const Result<void> written = write_copy(access, file, draft); !written) {
    unlink(draft.c_str());
    return fail(written.error());
  }
  const auto put_in_place = [&] { return make_way_for(path) && rename(draft.c_str(), path.c_str()) == 0; };
  lock.lock();
  bytes_ -= std::exchange(copies_[tail], {}).size;
  // A file may stand where a folder is needed now, or the other way round.
  if (bytes_ > most_bytes_ || !put_in_place()) {
    remove_tree(copies);
    copies_.clear();
    bytes_ = 0;
    if (!put_in_place()) {
      unlink(draft.c_str());
      return fail(ENOSPC);
    }
  }
  copies_[tail] = now;
  bytes_ += now.size;
  return path;
}

void Stage::drop(const std::string& tail) {
  const std::scoped_lock lock(mutex_);
  if (const auto known = copies_.extract(tail)) {
    bytes_ -= known.mapped().size;
    unlink((folder_ + "/copies" + tail).c_str());
  }
}

Result<std::string> Stage::node_path(InodeId inode) {
  std::string path = fmt::format("{}/nodes/{}", folder_, raw(inode));
  HITHER_TRY(make_way_for(path));
  return path;
}

Result<std::string> Stage::node(InodeId inode, mode_t type) {
  HITHER_ASSIGN(std::string path, node_path(inode));
  if (mknod(path.c_str(), type | S_IRUSR | S_IWUSR, 0) != 0 && errno != EEXIST) {
    return fail(errno);
  }
  return path;
}

}  // namespace hither::agent
