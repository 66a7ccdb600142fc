#pragma once

#include <fuse_lowlevel.h>

#include <atomic>
#include <optional>

#include "client/posix_forms.h"
#include "fuse/dispatcher.h"
#include "fuse/kernel_cache.h"

namespace hither::fuse {

/// What all the requests of one mount share.
struct Context {
  client::Core& core;
  client::IdMap users;
  client::IdMap groups;
  std::optional<KernelCache> kernel;

  std::atomic<unsigned> protocol_minor = 0;
  std::atomic<bool> stopping = false;
};

/// One request of the kernel, about one inode. It must be answered exactly once.
class Request final : public client::Call {
 public:
  Request(fuse_req_t request, fuse_ino_t number);
  Request(const Request&) = delete;
  Request& operator=(const Request&) = delete;
  ~Request() override;

  void will_block() override;
  bool interrupted(bool any_signal) override;

  [[nodiscard]] const fuse_ctx& caller() const { return *fuse_req_ctx(raw); }

  /// Answers with the result's errno, if it has one.
  template <typename T>
  bool failed(const Result<T>& result) {
    if (!result) {
      answer_error(result.error());
    }
    return !result;
  }

  void answer(const Result<void>& result);
  void answer_error(const Error& error);

  /// For a name in this request's inode.
  void answer_entry(std::string_view name, const Result<client::Attributes>& child, bool is_lookup = false);
  fuse_entry_param give_entry(std::string_view name, const client::Attributes& child, bool is_lookup = false);

  [[nodiscard]] struct stat to_stat(const client::Attributes& attributes) const;

  fuse_req_t raw;
  Context& context;
  client::Core& core;
  KernelCache& kernel;
  InodeId node;  ///< As the kernel knows `inode`.
  InodeId inode;
  KernelCache::Ticket ticket;

  /// False for a call that holds no lock in the kernel while it waits.
  bool may_block_kernel = true;

 private:
  std::optional<Instant> waiting_since_;
};

void add_name_operations(fuse_lowlevel_ops& operations);
void add_attribute_operations(fuse_lowlevel_ops& operations);
void add_content_operations(fuse_lowlevel_ops& operations);
void add_lock_operations(fuse_lowlevel_ops& operations);

}  // namespace hither::fuse
