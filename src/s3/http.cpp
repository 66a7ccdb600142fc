#include "s3/http.h"

#include <curl/curl.h>
#include <fmt/core.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <algorithm>

#include "s3/exchange.h"
#include "s3/url.h"

namespace hither::s3 {
namespace {

using Clock = std::chrono::steady_clock;
using HeaderList = std::unique_ptr<curl_slist, decltype(&curl_slist_free_all)>;

constexpr std::size_t kMostIdleConnections = 64;
constexpr int kCancelIntervalMs = 50;
constexpr long kBufferBytes = 256 * kKiB;

/// A transfer that trickles more slowly than this has stalled too.
constexpr std::uint64_t kLeastBytesPerSecond = kKiB;

curl_socket_t open_socket(void* /*unused*/, curlsocktype /*purpose*/, curl_sockaddr* address) {
  const int number = socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);
  if (number >= 0) {
    // Megabytes waiting in the kernel would make a slow upload look like a stalled one.
    const int most_unsent = kBufferBytes;
    setsockopt(number, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &most_unsent, sizeof most_unsent);
  }
  return number;
}

Result<HeaderList> list_headers(const Request& request) {
  // Without the first, libcurl waits a round trip for leave to send a body.
  std::vector<std::string> lines{"Expect:", "Accept:"};
  for (const auto& [name, value] : request.headers) {
    if (!is_word(name, "-_") || has_control_character(value)) {
      return fail(EINVAL, "a header of the request is malformed");
    }
    lines.push_back(fmt::format("{}: {}", name, value));
  }
  if (const std::optional<Range>& range = request.range) {
    lines.push_back(fmt::format("Range: bytes={}-{}", range->offset, range->offset + range->length - 1));
  }
  HeaderList list(nullptr, curl_slist_free_all);
  for (const std::string& line : lines) {
    list.reset(curl_slist_append(list.release(), line.c_str()));
    HITHER_CHECK(list != nullptr);
  }
  return list;
}

/// Tells when a transfer has stalled.
class Pace {
 public:
  explicit Pace(std::chrono::milliseconds stall_time) : stall_time_(stall_time) {}

  bool has_stalled(std::uint64_t sent, std::uint64_t received) {
    const Clock::time_point now = Clock::now();
    if (sent + received != moved_) {
      moved_ = sent + received;
      moved_at_ = now;
    }
    // A large upload has to drain, and then to be made durable.
    const auto allowance = stall_time_ * (1 + std::min<std::uint64_t>(sent / kMiB, 2));
    return now - moved_at_ > allowance ||
           now - start_ > 4 * stall_time_ + std::chrono::seconds(moved_ / kLeastBytesPerSecond);
  }

 private:
  std::chrono::milliseconds stall_time_;
  Clock::time_point start_ = Clock::now();
  Clock::time_point moved_at_ = start_;
  std::uint64_t moved_ = 0;
};

}  // namespace

/// The multi handle keeps the socket between requests, and lets a wait be cut short.
class Http::Connection {
 public:
  Connection() {
    HITHER_CHECK(multi_ && easy_);
    curl_multi_setopt(multi_.get(), CURLMOPT_MAXCONNECTS, 2L);
  }

  Result<Response> send(const Request& request, const Endpoint& endpoint, const std::string& ca_bundle,
                        std::chrono::milliseconds stall_time, const CancelFlag* cancel) {
    HITHER_ASSIGN(const HeaderList headers, list_headers(request));
    CURL* handle = easy_.get();
    prepare(request, ca_bundle);
    curl_easy_setopt(handle, CURLOPT_HTTPHEADER, headers.get());
    if (request.never_by_proxy || endpoint.is_loopback()) {
      curl_easy_setopt(handle, CURLOPT_PROXY, "");
    }
    Exchange exchange(handle, request);
    HITHER_CHECK(curl_multi_add_handle(multi_.get(), handle) == CURLM_OK);
    const Result<CURLcode> code = drive(exchange, Pace(stall_time), cancel);
    curl_multi_remove_handle(multi_.get(), handle);
    Result<Response> response = code ? exchange.finish(*code) : fail(code.error());
    curl_easy_reset(handle);
    return response;
  }

 private:
  void prepare(const Request& request, const std::string& ca_bundle) {
    CURL* handle = easy_.get();
    curl_easy_setopt(handle, CURLOPT_URL, request.url.c_str());
    curl_easy_setopt(handle, CURLOPT_PATH_AS_IS, 1L);
    curl_easy_setopt(handle, CURLOPT_HTTP_VERSION, long{CURL_HTTP_VERSION_1_1});
    curl_easy_setopt(handle, CURLOPT_USERAGENT, "hither");
    curl_easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(handle, CURLOPT_QUICK_EXIT, 1L);  // Never wait for a name server that does not answer.
    curl_easy_setopt(handle, CURLOPT_SUPPRESS_CONNECT_HEADERS, 1L);
    curl_easy_setopt(handle, CURLOPT_OPENSOCKETFUNCTION, open_socket);
    curl_easy_setopt(handle, CURLOPT_BUFFERSIZE, kBufferBytes);
    if (!ca_bundle.empty()) {
      curl_easy_setopt(handle, CURLOPT_CAINFO, ca_bundle.c_str());
      curl_easy_setopt(handle, CURLOPT_CAPATH, static_cast<const char*>(nullptr));
    }
    if (request.method == "PUT") {
      curl_easy_setopt(handle, CURLOPT_UPLOAD, 1L);
      curl_easy_setopt(handle, CURLOPT_UPLOAD_BUFFERSIZE, kBufferBytes);
      curl_easy_setopt(handle, CURLOPT_INFILESIZE_LARGE, static_cast<curl_off_t>(total_size(request.body)));
    } else if (request.method != "GET") {
      curl_easy_setopt(handle, CURLOPT_CUSTOMREQUEST, request.method.c_str());
    }
  }

  Result<CURLcode> drive(const Exchange& exchange, Pace pace, const CancelFlag* cancel) {
    while (cancel == nullptr || !*cancel) {
      int count = 0;
      if (const CURLMcode code = curl_multi_perform(multi_.get(), &count); code != CURLM_OK) {
        return fail(ECONNRESET, lower_case(curl_multi_strerror(code)));
      }
      if (const CURLMsg* done = curl_multi_info_read(multi_.get(), &count)) {
        return done->data.result;
      }
      curl_off_t sent = 0;
      curl_easy_getinfo(easy_.get(), CURLINFO_SIZE_UPLOAD_T, &sent);
      if (pace.has_stalled(static_cast<std::uint64_t>(sent), exchange.bytes_received())) {
        return fail(ETIMEDOUT, "it did not answer in time");
      }
      curl_multi_poll(multi_.get(), nullptr, 0, kCancelIntervalMs, nullptr);
    }
    return fail(ECANCELED, "the request was cancelled");
  }

  std::unique_ptr<CURLM, decltype(&curl_multi_cleanup)> multi_{curl_multi_init(), curl_multi_cleanup};
  std::unique_ptr<CURL, decltype(&curl_easy_cleanup)> easy_{curl_easy_init(), curl_easy_cleanup};
};

std::string Response::header(const std::string& name) const {
  const auto found = headers.find(name);
  return found == headers.end() ? "" : found->second;
}

std::optional<Time> Response::date() const {
  const std::time_t seconds = curl_getdate(header("date").c_str(), nullptr);
  return seconds < 0 ? std::nullopt : std::optional(Time(std::chrono::seconds(seconds)));
}

std::uint64_t total_size(std::span<const std::string_view> parts) {
  std::uint64_t size = 0;
  for (const std::string_view part : parts) {
    size += part.size();
  }
  return size;
}

Http::Http(std::string ca_bundle) : ca_bundle_(std::move(ca_bundle)) {}

Http::~Http() = default;

Result<Response> Http::send(const Request& request, std::chrono::milliseconds stall_time,
                            const CancelFlag* cancel) {
  const std::optional<Endpoint> endpoint = parse_endpoint(request.url);
  if (!endpoint || has_control_character(request.url)) {
    return fail(EINVAL, "the URL is not one of HTTP or HTTPS");
  }
  std::unique_ptr<Connection> connection = take();
  Result<Response> response = connection->send(request, *endpoint, ca_bundle_, stall_time, cancel);
  give_back(std::move(connection));
  return response;
}

// The one that was used last is the likeliest to be open still, and has the widest window.
std::unique_ptr<Http::Connection> Http::take() {
  static const CURLcode started = curl_global_init(CURL_GLOBAL_DEFAULT);
  HITHER_CHECK(started == CURLE_OK);
  const std::scoped_lock lock(mutex_);
  if (idle_.empty()) {
    return std::make_unique<Connection>();
  }
  std::unique_ptr<Connection> connection = std::move(idle_.back());
  idle_.pop_back();
  return connection;
}

void Http::give_back(std::unique_ptr<Connection> connection) {
  const std::scoped_lock lock(mutex_);
  if (idle_.size() < kMostIdleConnections) {
    idle_.push_back(std::move(connection));
  }
}

}  // namespace hither::s3
