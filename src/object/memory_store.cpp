#include "object/memory_store.h"

#include <unistd.h>

#include <mutex>
#include <shared_mutex>
#include <unordered_map>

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
  explicit MemoryStore(std::uint64_t capacity_bytes) : free_bytes_(capacity_bytes) {}

  Result<void> put(const std::string& name, std::span<const std::string_view> parts) override {
    if (!is_valid_name(name)) {
      return invalid_name(name);
    }
    std::string bytes = join(parts);
    const std::scoped_lock lock(mutex_);
    if (objects_.contains(name)) {
      return fail(EEXIST, "the object " + name + " exists already");
    }
    if (bytes.size() > free_bytes_) {
      return fail(ENOSPC, "the object store in memory is full; keep the objects on a disk instead");
    }
    free_bytes_ -= bytes.size();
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
      free_bytes_ += removed.mapped().size();
    }
    return {};
  }

  Result<std::uint64_t> free_bytes() override {
    const std::shared_lock lock(mutex_);
    return free_bytes_;
  }

 private:
  std::shared_mutex mutex_;
  std::unordered_map<std::string, std::string> objects_;
  std::uint64_t free_bytes_;
};

}  // namespace

std::unique_ptr<Store> make_memory_store() {
  return make_memory_store(static_cast<std::uint64_t>(sysconf(_SC_PHYS_PAGES) / 2) *
                           static_cast<std::uint64_t>(sysconf(_SC_PAGESIZE)));
}

std::unique_ptr<Store> make_memory_store(std::uint64_t capacity_bytes) {
  return std::make_unique<MemoryStore>(capacity_bytes);
}

}  // namespace hither::object
