#include "support/s3_gateway.h"

#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>

#include "s3/client.h"
#include "support/expect.h"

namespace hither {
namespace {

/// The gateway shares its cores with the compiler and with other tests.
constexpr s3::Patience kPatience{.stall_time = std::chrono::seconds(30),
                                 .retry_time = std::chrono::seconds(10)};

/// Reads what the script prints when it is ready.
Result<std::string> await_endpoint(const Descriptor& script) {
  std::string text;
  while (!text.contains("CEPH_MON=")) {
    std::array<char, 1024> bytes{};
    const ssize_t count = TEMP_FAILURE_RETRY(::read(script.get(), bytes.data(), bytes.size()));
    if (count <= 0) {
      return fail(EIO, "scripts/s3-server failed; its reason is above");
    }
    text.append(bytes.data(), static_cast<std::size_t>(count));
  }
  return std::string(s3::split_at(s3::split_at(text, "AWS_ENDPOINT_URL=").second, "\n").first);
}

Result<std::string> body_of(Result<s3::Response> response) {
  if (!response) {
    return fail(response.error());
  }
  if (!response->succeeded()) {
    return s3::refusal(*response);
  }
  return std::move(response->body);
}

}  // namespace

std::vector<std::string> s3_environment(const std::string& endpoint) {
  return {"AWS_ENDPOINT_URL=" + endpoint,
          "AWS_ENDPOINT_URL_S3=",
          std::string("AWS_ACCESS_KEY_ID=") + S3Gateway::kAccessKey,
          std::string("AWS_SECRET_ACCESS_KEY=") + S3Gateway::kSecretKey,
          "AWS_SESSION_TOKEN=",
          "AWS_REGION=us-east-1",
          "AWS_PROFILE=",
          "AWS_CONFIG_FILE=/dev/null",
          "AWS_SHARED_CREDENTIALS_FILE=/dev/null",
          "AWS_CA_BUNDLE=",
          "AWS_S3_ADDRESSING_STYLE=",
          "AWS_EC2_METADATA_DISABLED=true",
          "AWS_EC2_METADATA_SERVICE_ENDPOINT=" + endpoint};
}

S3Gateway::S3Gateway() {
  try {
    start();
  } catch (...) {
    stop();
    throw;
  }
}

S3Gateway::~S3Gateway() { stop(); }

// The script runs until its input ends, which it does however this process ends.
void S3Gateway::start() {
  std::array<int, 2> ends{};
  HITHER_CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) == 0);
  lifeline_ = Descriptor(ends[0]);
  {
    const Descriptor theirs(ends[1]);
    std::array<std::string, 7> words{"env", "BIND=127.0.0.1", "MON_PORT=", "STORE_BYTES=", HITHER_S3_SERVER,
                                     "run", folder_.path()};
    std::array<char*, words.size() + 1> pointers{};
    std::ranges::transform(words, pointers.begin(), [](std::string& word) { return word.data(); });
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, theirs.get(), STDIN_FILENO);
    posix_spawn_file_actions_adddup2(&actions, theirs.get(), STDOUT_FILENO);
    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
    HITHER_CHECK(posix_spawnp(&script_, "env", &actions, nullptr, pointers.data(), environ) == 0);
    posix_spawn_file_actions_destroy(&actions);
  }
  endpoint_ = must(await_endpoint(lifeline_));
  client_ = must(s3::Client::open(url(), environment(), false, kPatience));
  must(body_of(client_->ask({.method = "PUT"})));
  // The first object waits for its pool to be made, which no test should have to allow for.
  write("first", "object");
  remove("first");
}

void S3Gateway::stop() {
  client_.reset();
  shutdown(lifeline_.get(), SHUT_RDWR);
  if (script_ > 0) {
    TEMP_FAILURE_RETRY(waitpid(script_, nullptr, 0));
  }
}

std::vector<std::string> S3Gateway::list(const std::string& prefix) const {
  std::vector<std::string> all;
  must(client_->list(prefix, [&](const std::vector<std::string>& keys) -> Result<bool> {
    all.insert(all.end(), keys.begin(), keys.end());
    return true;
  }));
  std::ranges::sort(all);
  return all;
}

std::string S3Gateway::read(const std::string& key) const {
  return must(body_of(client_->ask({.key = key, .most_bytes = kGiB})));
}

void S3Gateway::write(const std::string& key, const std::string& bytes) const {
  must(client_->put(key, std::array{std::string_view(bytes)}));
}

void S3Gateway::remove(const std::string& key) const { must(client_->remove(key)); }

}  // namespace hither
