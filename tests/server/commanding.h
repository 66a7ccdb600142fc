#pragma once

// Commands on the coordinator, with clients that answer what it asks of them.

#include "fs/rules.h"
#include "server/coordination.h"

namespace hither::server {

using Listing = std::map<std::string, std::string>;

inline proto::Command snapshot(const std::string& folder, const std::string& name) {
  proto::Command command = at(folder);
  command.set_create_snapshot(name);
  return command;
}

inline proto::Command restoration(const std::string& folder, const std::string& name) {
  proto::Command command = at(folder);
  command.set_restore_snapshot(name);
  return command;
}

inline proto::Command limit(const std::string& folder, std::optional<std::uint64_t> bytes,
                            std::optional<std::uint64_t> inodes = std::nullopt) {
  proto::Command command = at(folder);
  proto::SetQuota& quota = *command.mutable_set_quota();
  bytes ? quota.set_bytes(*bytes) : quota.set_lift_bytes(true);
  inodes ? quota.set_inodes(*inodes) : quota.set_lift_inodes(true);
  return command;
}

struct Commanding : Coordination {
  using Pending = std::shared_ptr<Result<proto::Outcome>>;

  /// As the operator, with nobody answering yet.
  Pending start(const proto::Command& command) {
    auto pending = std::make_shared<Result<proto::Outcome>>(fail(kWaiting));
    coordinator->run(command, pending.get(),
                     [pending](Result<proto::Outcome> outcome) { *pending = std::move(outcome); });
    pass(0s);
    return pending;
  }

  bool run_job() {
    const std::shared_ptr<Job> job = coordinator->take_job();
    if (job) {
      job->work();
      coordinator->finish_job(job);
      pass(0s);
    }
    return job != nullptr;
  }

  /// Until nothing more is asked of Ann, Bob or a job.
  virtual void settle() {
    while (answer_flushes(ann) + answer_flushes(bob) + give_back(ann) + give_back(bob) != 0 || run_job()) {
    }
  }

  Result<proto::Outcome> run(const proto::Command& command) {
    const Pending pending = start(command);
    settle();
    return *pending;
  }

  /// Uploads the content.
  proto::Command publication(const std::string& path, const std::string& content) {
    proto::Command command = at(path);
    proto::Publication& item = *command.mutable_publish()->add_items();
    item.set_mode(S_IFREG | 0644);
    item.set_size(content.size());
    if (!content.empty()) {
      must(commit(bob, {}, content));
      *item.mutable_extents() = write(kNoInode, 0, content).write().extents();
      contents[item.extents(0).chunk()] = content;
    }
    return command;
  }

  void put(const std::string& path, const std::string& content) { must(run(publication(path, content))); }

  Result<proto::Description> look_up(const std::string& path) {
    proto::Command command = at(path);
    command.mutable_describe()->set_list_from(0);
    HITHER_ASSIGN(const proto::Outcome outcome, run(command));
    return outcome.description();
  }
  proto::Item item_at(const std::string& path) { return must(look_up(path)).item(); }
  InodeId inode_at(const std::string& path) { return InodeId{item_at(path).inode()}; }

  /// As Ann, who first gets the leases and the generations that it needs.
  void change(proto::Operation operation, const std::string& content = {}) {
    std::vector<proto::Want> wants;
    for (const InodeId inode : fs::inodes_changed_by(operation)) {
      wants.push_back(want(inode, LEASE_EXCLUSIVE));
    }
    const std::uint64_t request = send(ann, acquisition(wants));
    settle();
    const proto::Grant grant = must(ann.reply(request));
    if (operation.has_write()) {
      *operation.mutable_write()->mutable_base() =
          lease_in(grant, InodeId{operation.write().inode()}).record().generation();
      contents[std::string(chunk::Digest::of(content).view())] = content;
    } else if (operation.has_remove()) {
      proto::Victim& victim = *operation.mutable_remove()->mutable_victim();
      *victim.mutable_generation() = lease_in(grant, InodeId{victim.inode()}).record().generation();
    }
    EXPECT_EQ(must(commit(ann, {operation}, content)).conflicts_size(), 0);
  }

  void remove(const std::string& folder, const std::string& name) {
    const proto::Item item = item_at(folder + "/" + name);
    change(op::remove(inode_at(folder), name, InodeId{item.inode()}, S_ISDIR(item.record().mode())));
  }

  /// The content of each file below the folder, and "/" for each directory.
  Listing read_tree(const std::string& folder) {
    Listing listing;
    for (std::vector<std::string> unvisited{""}; !unvisited.empty();) {
      const std::string inside = unvisited.back();
      unvisited.pop_back();
      const proto::Description directory = must(look_up(folder + "/" + inside));
      for (const proto::Item& item : directory.entries()) {
        listing[inside + item.name()] = S_ISDIR(item.record().mode()) ? "/" : content_of(item);
        if (S_ISDIR(item.record().mode())) {
          unvisited.push_back(inside + item.name() + "/");
        }
      }
    }
    return listing;
  }

  std::string content_of(const proto::Item& item) {
    Past past(store, chunks, item.version() == 0 ? version() : item.version());
    proto::Lease manifest;
    past.tree.describe_manifest(InodeId{item.inode()}, 0, 1000, manifest);
    std::string content;
    for (const proto::Extent& extent : manifest.extents()) {
      content += contents.at(extent.chunk()).substr(extent.chunk_offset(), extent.length());
    }
    return content;
  }

  std::map<std::string, std::string> contents;  ///< By digest.
};

}  // namespace hither::server
