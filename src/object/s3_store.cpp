#include "object/s3_store.h"

#include <algorithm>
#include <atomic>
#include <mutex>
#include <thread>

#include "object/name.h"
#include "s3/digest.h"
#include "s3/probe.h"

namespace hither::object {
namespace {

static_assert(kUnavailable == s3::kUnavailable);

/// A bucket has no size. This is 1 PiB.
constexpr std::uint64_t kFreeBytes = std::uint64_t{1} << 50U;

constexpr std::size_t kRemovalsAtOnce = 16;
constexpr int kMostErasingPasses = 32;

class S3Store final : public Store {
 public:
  S3Store(std::shared_ptr<s3::Client> client, s3::Abilities abilities, std::string prefix)
      : client_(std::move(client)), abilities_(abilities), prefix_(std::move(prefix)) {}

  Result<void> put(const std::string& name, std::span<const std::string_view> parts) override {
    if (!is_valid_name(name)) {
      return invalid_name(name);
    }
    Result<void> stored = client_->put(prefix_ + name, parts, abilities_.conditions());
    if (stored || stored.error().code != EEXIST) {
      return stored;
    }
    // Most likely an earlier attempt arrived, and its reply was lost.
    HITHER_ASSIGN(const bool is_ours, holds(name, parts));
    if (!is_ours) {
      return fail(EEXIST, "the object " + name + " exists already");
    }
    return {};
  }

  Result<std::string> get(const std::string& name, std::uint64_t offset, std::size_t length) override {
    if (!is_valid_name(name)) {
      return unknown_object(name);
    }
    Result<std::string> bytes = client_->get(prefix_ + name, offset, length);
    if (bytes || bytes.error().code == kUnavailable) {
      return bytes;
    }
    return bytes.error().code == ENOENT ? unknown_object(name) : short_object(name);
  }

  Result<void> remove(const std::string& name) override {
    return is_valid_name(name) ? client_->remove(prefix_ + name) : Result<void>();
  }

  Result<std::uint64_t> free_bytes() override { return kFreeBytes; }

  [[nodiscard]] bool is_remote() const override { return true; }

  std::optional<Presigned> presign_get(const std::string& name, std::chrono::seconds lifetime) override {
    if (!is_valid_name(name)) {
      return std::nullopt;
    }
    return Presigned{.url = client_->presign({.key = prefix_ + name}, lifetime)};
  }

  std::optional<Presigned> presign_put(const std::string& name, std::uint64_t length, std::string_view sha256,
                                       std::chrono::seconds lifetime) override {
    if (!is_valid_name(name) || sha256.size() != s3::kSha256Bytes ||
        abilities_.binding == s3::Binding::kNone) {
      return std::nullopt;
    }
    const s3::Request request =
        s3::presign_upload(*client_, abilities_, prefix_ + name, length, sha256, lifetime);
    Presigned presigned{.url = request.url};
    for (const auto& [header, value] : request.headers) {
      presigned.headers.emplace_back(header).append(": ").append(value);
    }
    return presigned;
  }

 private:
  /// Whether the object is these parts, and no more.
  Result<bool> holds(const std::string& name, std::span<const std::string_view> parts) {
    const std::uint64_t size = s3::total_size(parts);
    const Result<std::string> bytes = get(name, 0, size);
    const Result<std::string> more = bytes ? get(name, size, 1) : fail(bytes.error());
    if (!more && more.error().code != EIO) {
      return fail(kUnavailable, more.error().message);
    }
    return bytes && !more && s3::sha256(*bytes) == s3::sha256(parts);
  }

  const std::shared_ptr<s3::Client> client_;
  const s3::Abilities abilities_;
  const std::string prefix_;
};

class S3Bucket final : public Bucket {
 public:
  S3Bucket(std::shared_ptr<s3::Client> client, s3::Abilities abilities)
      : client_(std::move(client)), abilities_(abilities) {}

  std::shared_ptr<Store> open(const std::string& sub_prefix) override {
    return std::make_shared<S3Store>(client_, abilities_, prefix_of(sub_prefix));
  }

  // A store that pages by position skips keys while others are removed, so only an empty pass is the last.
  Result<void> erase_all(const std::string& sub_prefix) override {
    for (int pass = 0; pass < kMostErasingPasses; ++pass) {
      bool found = false;
      HITHER_TRY(client_->list(prefix_of(sub_prefix), [&](std::vector<std::string> keys) -> Result<bool> {
        std::erase_if(keys,
                      [](std::string_view key) { return !is_valid_name(key.substr(key.rfind('/') + 1)); });
        found |= !keys.empty();
        HITHER_TRY(remove_all(keys));
        return true;
      }));
      if (!found) {
        return {};
      }
    }
    return fail(kUnavailable, "objects keep appearing in " + url() + "/" + sub_prefix + "; try again later");
  }

  void cancel() override { client_->cancel(); }

  [[nodiscard]] std::string url() const override { return client_->settings().location.url(); }

 private:
  [[nodiscard]] std::string prefix_of(const std::string& sub_prefix) const {
    const bool needs_slash = !sub_prefix.empty() && !sub_prefix.ends_with('/');
    return client_->settings().location.prefix + sub_prefix + (needs_slash ? "/" : "");
  }

  Result<void> remove_all(const std::vector<std::string>& keys) {
    std::atomic<std::size_t> next = 0;
    std::mutex mutex;
    Result<void> outcome;
    const auto work = [&] {
      for (std::size_t index = next++; index < keys.size(); index = next++) {
        if (Result<void> removed = client_->remove(keys[index]); !removed) {
          next = keys.size();
          const std::scoped_lock lock(mutex);
          outcome = std::move(removed);
        }
      }
    };
    std::vector<std::jthread> threads(std::min(keys.size(), kRemovalsAtOnce));
    for (std::jthread& thread : threads) {
      thread = std::jthread(work);
    }
    threads.clear();
    return outcome;
  }

  const std::shared_ptr<s3::Client> client_;
  const s3::Abilities abilities_;
};

}  // namespace

Result<std::shared_ptr<Bucket>> connect_bucket(const S3Options& options) {
  HITHER_ASSIGN(std::shared_ptr<s3::Client> client,
                s3::Client::open(options.url, options.environment.value_or(s3::process_environment()),
                                 options.instance_role, options.patience));
  HITHER_ASSIGN(const s3::Abilities abilities, s3::probe(*client));
  return std::make_shared<S3Bucket>(std::move(client), abilities);
}

}  // namespace hither::object
