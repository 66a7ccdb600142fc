#include "object/memory_store.h"

#include <unistd.h>

#include <charconv>
#include <mutex>
#include <shared_mutex>
#include <unordered_map>

#include "base/file.h"
#include "object/name.h"

namespace hither::object {
namespace {

std::string join(std::span<const std::string_view> parts) {
  std::size_t size = 0;
  for (const std::string_view part : parts) {
    size += part.size();
  }
  std::string bytes;
  bytes.reserve(size);
  for (const std::string_view part : parts) {
    bytes += part;
  }
  return bytes;
}

class MemoryStore final : public Store {
 public:
  explicit MemoryStore(MemoryRoom room) : room_(std::move(room)) {}
  MemoryStore(const MemoryStore&) = delete;
  MemoryStore& operator=(const MemoryStore&) = delete;

  ~MemoryStore() override {
    for (const auto& [name, bytes] : objects_) {
      *room_ += bytes.size();
    }
  }

  Result<void> put(const std::string& name, std::span<const std::string_view> parts) override {
    if (!is_valid_name(name)) {
      return invalid_name(name);
    }
    std::string bytes = join(parts);
    const std::scoped_lock lock(mutex_);
    if (objects_.contains(name)) {
      return fail(EEXIST, "the object " + name + " exists already");
    }
    std::uint64_t free = *room_;
    do {
      if (bytes.size() > free) {
        return fail(ENOSPC, "the server's memory for files is full; remove some, or raise its --memory-size");
      }
    } while (!room_->compare_exchange_weak(free, free - bytes.size()));
    objects_.emplace(name, std::move(bytes));
    return {};
  }

  Result<std::string> get(const std::string& name, std::uint64_t offset, std::size_t length) override {
    const std::shared_lock lock(mutex_);
    const auto found = objects_.find(name);
    if (found == objects_.end()) {
      return unknown_object(name);
    }
    const std::string& bytes = found->second;
    if (offset > bytes.size() || length > bytes.size() - offset) {
      return short_object(name);
    }
    return bytes.substr(offset, length);
  }

  Result<void> remove(const std::string& name) override {
    const std::scoped_lock lock(mutex_);
    if (const auto removed = objects_.extract(name)) {
      *room_ += removed.mapped().size();
    }
    return {};
  }

  Result<std::uint64_t> free_bytes() override { return room_->load(); }

 private:
  std::shared_mutex mutex_;
  std::unordered_map<std::string, std::string> objects_;
  MemoryRoom room_;
};

}  // namespace

std::uint64_t usual_memory_capacity() {
  std::uint64_t memory =
      static_cast<std::uint64_t>(sysconf(_SC_PHYS_PAGES)) * static_cast<std::uint64_t>(sysconf(_SC_PAGESIZE));
  for (const char* path : {"/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"}) {
    const std::string text = read_file(path).value_or("");
    std::uint64_t limit = memory;  // It stays so if the file says "max".
    std::from_chars(text.data(), std::to_address(text.end()), limit);
    memory = std::min(memory, limit);
  }
  return memory / 2;
}

std::unique_ptr<Store> make_memory_store(MemoryRoom room) {
  return std::make_unique<MemoryStore>(std::move(room));
}

std::unique_ptr<Store> make_memory_store(std::uint64_t capacity_bytes) {
  return make_memory_store(std::make_shared<std::atomic<std::uint64_t>>(capacity_bytes));
}

}  // namespace hither::object
