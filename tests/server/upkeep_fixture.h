#pragma once

// Collecting, checking and copying, with each step run on the test's own thread.

#include <gmock/gmock.h>

#include "fs/inode_numbers.h"
#include "fs/rules.h"
#include "server/chunked/past.h"
#include "server/chunked/workbench.h"
#include "server/coordination.h"

namespace hither::server {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

inline std::string digest_of(const std::string& content) {
  return std::string(chunk::Digest::of(content).view());
}

/// Its steps go to whichever coordinator is there by then.
inline Workbench bench_for(kv::Store& metadata, object::Store& objects, ChunkStore& chunks,
                           const std::unique_ptr<Coordinator>& coordinator) {
  return {.metadata = metadata,
          .objects = objects,
          .chunks = chunks,
          .step =
              [&coordinator](const std::function<void(Coordinator&)>& change) {
                change(*coordinator);
                return coordinator->finish_group();
              },
          .progress = [](std::string_view) { return Result<void>(); }};
}

struct Upkeep : Coordination {
  proto::CollectReport collect(std::chrono::seconds grace = 0s) {
    return must(collect_garbage(bench, {.grace = grace, .absence = grace}));
  }
  proto::CheckReport check(CheckOptions options = {.verify_data = true}) {
    return must(check_volume(bench, options));
  }

  void put(const std::string& content, std::uint64_t offset = 0) {
    edit({write(file, offset, content)}, content);
  }

  /// By Ann, who first takes the leases that commands have taken from her.
  void edit(const std::vector<proto::Operation>& operations, const std::string& content = {}) {
    for (const proto::Operation& operation : operations) {
      for (const InodeId inode : fs::inodes_changed_by(operation)) {
        if (is_stored(keys::inode(inode))) {
          acquire(ann, want(inode, LEASE_EXCLUSIVE));
        }
      }
    }
    EXPECT_EQ(must(commit(ann, operations, content)).conflicts_size(), 0);
  }

  InodeId add_folder(InodeId parent, const std::string& name) {
    const InodeId folder = ann.new_inode();
    edit({op::create(parent, name, folder, S_IFDIR | 0755)});
    return folder;
  }

  InodeId add_file(InodeId parent, const std::string& name, const std::string& content) {
    const InodeId made = ann.new_inode();
    edit({op::create(parent, name, made), write(made, 0, content)}, content);
    return made;
  }

  /// Ann has nothing unsent, and gives back what is recalled.
  void let_ann_answer() {
    pass(0s);
    answer_flushes(ann);
    give_back(ann);
  }

  /// As the operator.
  Result<proto::Outcome> order(const proto::Command& command) {
    Result<proto::Outcome> outcome = fail(kWaiting);
    coordinator->run(command, this, [&](Result<proto::Outcome> answer) { outcome = std::move(answer); });
    for (int round = 0; round < 20 && !outcome && outcome.error().code == kWaiting; ++round) {
      if (const std::shared_ptr<Job> job = coordinator->take_job()) {
        job->work();
        coordinator->finish_job(job);
      }
      let_ann_answer();
    }
    return outcome;
  }

  /// Returns its version.
  kv::Version take_snapshot(const std::string& name, const std::string& folder = {}) {
    proto::Command command = at(folder);
    command.set_create_snapshot(name);
    return must(order(command)).snapshots(0).version();
  }

  void drop_snapshot(const std::string& name, const std::string& folder = {}) {
    proto::Command command = at(folder);
    command.set_delete_snapshot(name);
    must(order(command));
  }

  /// Leaves the clone's rows committed, and its job neither finished nor abandoned.
  void stage_clone(const std::string& from, const std::string& to) {
    coordinator->run(cloning(from, to), this, [](const Result<proto::Outcome>&) {});
    std::shared_ptr<Job> job;
    for (int round = 0; round < 20 && !job; ++round) {
      let_ann_answer();
      job = coordinator->take_job();
    }
    ASSERT_TRUE(job);
    // Her lease on the root then holds up the clone's last step.
    acquire(ann, want(kRoot, LEASE_EXCLUSIVE));
    job->work();
    coordinator->finish_job(job);
    pass(0s);
    ASSERT_EQ(count_rows('g'), 1U);
  }

  std::size_t count_rows(char kind, kv::Version at = kv::kLatest) {
    return must(store.scan(keys::make(kind), keys::end_of(keys::make(kind)), 100'000, at)).size();
  }

  proto::Volume volume_record() {
    return must(RowWalk{.store = store, .progress = bench.progress}.read<proto::Volume>(keys::kVolume));
  }

  /// As one object, which nothing refers to yet.
  Pack store_chunks(const std::vector<std::string>& contents) {
    std::deque<std::string> stored;
    std::vector<VerifiedChunk> made;
    made.reserve(contents.size());
    for (const std::string& content : contents) {
      made.push_back({.digest = digest_of(content),
                      .stored = stored.emplace_back(
                          chunk::encode(content, chunk::Digest::of(content), chunk::Compression::kNone)),
                      .plain_length = static_cast<std::uint32_t>(content.size())});
    }
    return must(chunks.pack(made));
  }

  void upload(const std::vector<std::string>& contents) {
    coordinator->index_chunks(store_chunks(contents), nullptr, {});
    pass(0s);
  }

  bool can_read(const std::string& content) {
    return chunks.get(chunk::Digest::of(content), 0, 1).has_value();
  }
  std::uint64_t stored_bytes() { return capacity - must(objects->free_bytes()); }

  void flip_a_bit_of(const std::string& content) {
    const proto::ChunkLocation location = coordinator->index().find(digest_of(content)).value();
    std::string bytes = must(chunks.read(location));
    bytes.back() ^= 1;
    must(objects->remove(location.object()));
    must(objects->put(location.object(), std::array{std::string_view(bytes)}));
  }

  /// Behind the coordinator's back.
  template <typename Message>
  void tamper(const std::string& key, const std::function<void(Message&)>& change) {
    Message message;
    ASSERT_TRUE(message.ParseFromString(must(store.get(key, kv::kLatest)).value().bytes));
    change(message);
    must(store.commit(must(store.begin_epoch()), std::array{kv::Mutation{key, message.SerializeAsString()}}));
  }

  void tamper(const kv::Mutation& mutation) {
    must(store.commit(must(store.begin_epoch()), std::array{mutation}));
  }

  const std::uint64_t capacity = must(objects->free_bytes());
  Workbench bench = bench_for(store, *objects, chunks, coordinator);
};

}  // namespace hither::server
