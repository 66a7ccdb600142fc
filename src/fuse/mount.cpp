#include "fuse/mount.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

#include <array>
#include <cstdio>

#include "base/log.h"
#include "fuse/request.h"

namespace hither::fuse {
namespace {

void init(void* context, fuse_conn_info* connection) {
  constexpr unsigned kRequestsInBackground = 64;
  // Without ATOMIC_O_TRUNC and HANDLE_KILLPRIV the kernel sends those changes as plain setattr calls.
  connection->want =
      connection->capable & (FUSE_CAP_ASYNC_READ | FUSE_CAP_POSIX_LOCKS | FUSE_CAP_FLOCK_LOCKS |
                             FUSE_CAP_DONT_MASK | FUSE_CAP_POSIX_ACL | FUSE_CAP_AUTO_INVAL_DATA |
                             FUSE_CAP_READDIRPLUS | FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_CACHE_SYMLINKS);
  connection->max_background = kRequestsInBackground;
  connection->time_gran = 1;
  static_cast<Context*>(context)->protocol_minor = connection->proto_minor;
}

std::string option_string(const MountOptions& options) {
  std::string text = "default_permissions,noatime,subtype=hither,fsname=";
  for (const char letter : options.source) {
    text += letter == ',' || letter == '\\' ? std::string{'\\', letter} : std::string{letter};
  }
  return text + (options.allow_other ? ",allow_other" : "") + (options.read_only ? ",ro" : "");
}

class FuseMount final : public Mount {
 public:
  FuseMount(client::Client& client, const MountOptions& options)
      : context_{.core = client.core(),
                 .users = client::IdMap(getuid(), options.raw_ids),
                 .groups = client::IdMap(getgid(), options.raw_ids)} {}

  ~FuseMount() override {
    context_.stopping = true;
    if (context_.kernel) {
      context_.kernel->give_up();
      client::set_front_cache(context_.core, nullptr);
      context_.kernel->stop();
    }
    dispatcher_.reset();
    // Once the kernel has let go, this only frees memory.
    if (pollfd unmounted{unmounted_.get(), POLLIN, 0}; poll(&unmounted, 1, 0) == 1) {
      fuse_session_unmount(session_.get());
    }
  }

  Result<void> start(const std::string& mount_point, const MountOptions& options) {
    fuse_lowlevel_ops operations{.init = init};
    add_name_operations(operations);
    add_attribute_operations(operations);
    add_content_operations(operations);
    add_lock_operations(operations);

    std::array<std::string, 3> words{"hither", "-o", option_string(options)};
    std::array<char*, 3> pointers{words[0].data(), words[1].data(), words[2].data()};
    fuse_args arguments{.argc = pointers.size(), .argv = pointers.data(), .allocated = 0};
    session_.reset(fuse_session_new(&arguments, &operations, sizeof operations, &context_));
    fuse_opt_free_args(&arguments);
    if (!session_ || !unmounted_ || fuse_session_mount(session_.get(), mount_point.c_str()) != 0) {
      return fail(
          EPERM,
          fmt::format("cannot mount at {}; check that this user may use /dev/fuse and write to that folder{}",
                      mount_point,
                      options.allow_other ? ", and that /etc/fuse.conf has user_allow_other" : ""));
    }
    KernelCache& kernel = context_.kernel.emplace(session_.get());
    client::set_front_cache(context_.core, &kernel);
    dispatcher_.emplace(session_.get(), unmounted_);

    // This needs no lease, and returns once the kernel has finished its greeting.
    if (struct statfs status{}; statfs(mount_point.c_str(), &status) != 0) {
      const Failure failure = fail_with_errno(fmt::format("the mount at {} does not answer", mount_point));
      fuse_session_unmount(session_.get());
      return failure;
    }
    kernel.detect_abilities(context_.protocol_minor);
    return {};
  }

  [[nodiscard]] int unmounted_event() const override { return unmounted_.get(); }

 private:
  Descriptor unmounted_{eventfd(0, EFD_CLOEXEC)};
  std::unique_ptr<fuse_session, decltype(&fuse_session_destroy)> session_{nullptr, fuse_session_destroy};
  Context context_;
  std::optional<Dispatcher> dispatcher_;
};

}  // namespace

Result<std::unique_ptr<Mount>> Mount::start(client::Client& client, const std::string& mount_point,
                                            const MountOptions& options) {
  auto mount = std::make_unique<FuseMount>(client, options);
  HITHER_TRY(mount->start(mount_point, options));
  return mount;
}

}  // namespace hither::fuse
