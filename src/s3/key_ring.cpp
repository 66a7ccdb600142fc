#include "s3/key_ring.h"

#include <fmt/core.h>

#include <algorithm>
#include <csignal>

#include "base/bytes.h"
#include "base/log.h"
#include "s3/instance_role.h"
#include "s3/profile.h"

namespace hither::s3 {
namespace {

constexpr std::chrono::seconds kShortestInterval{1};
constexpr std::chrono::seconds kLongestInterval{60};

Result<Keys> checked(Keys keys, const std::string& origin) {
  if (keys.id.empty() || keys.secret.empty()) {
    return fail(EACCES,
                fmt::format("the S3 keys from {} lack the {}; set both the access key ID and the secret",
                            origin, keys.id.empty() ? "access key ID" : "secret access key"));
  }
  if (has_control_character(keys.id + keys.secret + keys.token)) {
    return fail(EACCES, fmt::format("the S3 keys from {} hold a control character; copy them again", origin));
  }
  return keys;
}

Keys keys_of(const Profile& profile) {
  return {.id = profile.get("aws_access_key_id"),
          .secret = profile.get("aws_secret_access_key"),
          .token = profile.get("aws_session_token")};
}

/// To go on to the instance role would be to act as someone else than the profile says.
Result<void> refuse_indirect_keys(const Profile& profile, const std::string& origin) {
  for (const char* setting : {"role_arn", "credential_process", "sso_session", "sso_start_url"}) {
    if (!profile.get(setting).empty()) {
      return fail(EACCES, fmt::format("{} uses {}, which Hither does not follow; put keys in the credentials "
                                      "file, which is read again as they change",
                                      origin, setting));
    }
  }
  return {};
}

Result<std::unique_ptr<KeyRing>> ring_from(const std::string& origin, const KeyRing::Source& source) {
  HITHER_ASSIGN(Keys keys, source(nullptr));
  return std::make_unique<KeyRing>(std::move(keys), origin, source);
}

}  // namespace

Result<std::unique_ptr<KeyRing>> KeyRing::open(const Environment& environment, bool instance_role,
                                               const Patience& patience) {
  const Keys given{.id = variable(environment, "AWS_ACCESS_KEY_ID"),
                   .secret = variable(environment, "AWS_SECRET_ACCESS_KEY"),
                   .token = variable(environment, "AWS_SESSION_TOKEN")};
  if (!given.id.empty() || !given.secret.empty()) {
    const std::string origin = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
    HITHER_TRY(checked(given, origin));
    return std::make_unique<KeyRing>(given, origin, nullptr);
  }
  HITHER_ASSIGN(const Profile profile, read_profile(environment));
  const std::string origin = fmt::format("the profile '{}'", printable(profile.name));
  if (const Keys keys = keys_of(profile); !keys.id.empty() || !keys.secret.empty()) {
    return ring_from(origin, [environment, origin](const CancelFlag*) -> Result<Keys> {
      HITHER_ASSIGN(const Profile latest, read_profile(environment));
      return checked(keys_of(latest), origin);
    });
  }
  HITHER_TRY(refuse_indirect_keys(profile, origin));
  if (!instance_role) {
    return fail(
        EACCES,
        "there are no S3 keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or pass "
        "--instance-role");
  }
  return ring_from("the instance role", [environment, patience](const CancelFlag* cancel) {
    return fetch_role_keys(environment, patience, cancel);
  });
}

KeyRing::KeyRing(Keys keys, std::string origin, Source source)
    : origin_(std::move(origin)), source_(std::move(source)), keys_(std::move(keys)) {
  if (source_) {
    // The program may not have chosen yet which thread takes its signals.
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    thread_ = std::jthread([this] { keep_fresh(); });
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
  }
}

KeyRing::~KeyRing() {
  const std::scoped_lock lock(mutex_);
  stopping_ = true;
  changed_.notify_all();
}

Keys KeyRing::current() const {
  const std::scoped_lock lock(mutex_);
  return keys_;
}

void KeyRing::note_refusal() {
  const std::scoped_lock lock(mutex_);
  refused_ = true;
  changed_.notify_all();
}

bool KeyRing::await_turn() {
  std::unique_lock lock(mutex_);
  const std::chrono::seconds interval =
      keys_.expiry ? std::clamp((*keys_.expiry - calendar_now()) / 2, kShortestInterval, kLongestInterval)
                   : kLongestInterval;
  changed_.wait_for(lock, kShortestInterval, [&] { return stopping_.load(); });
  changed_.wait_for(lock, interval - kShortestInterval, [&] { return stopping_ || refused_; });
  refused_ = false;
  return !stopping_;
}

void KeyRing::keep_fresh() {
  bool was_failing = false;
  while (await_turn()) {
    Result<Keys> keys = source_(&stopping_);
    if (!keys && !was_failing && !stopping_) {
      log::warn("keeping the old S3 keys, because {}", keys.error().describe());
    }
    was_failing = !keys;
    if (keys) {
      const std::scoped_lock lock(mutex_);
      keys_ = *std::move(keys);
    }
  }
}

}  // namespace hither::s3
