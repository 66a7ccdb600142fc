#include "server/admin.h"

#include <fmt/core.h>

#include <system_error>

#include "server/data_folder.h"
#include "server/server.h"

namespace hither::server {
namespace {

constexpr std::chrono::seconds kPatience{60};
constexpr std::chrono::milliseconds kProgressGap{200};

Failure unknown_request() {
  return fail(ENOSYS,
              "the running server is too old for this request; restart it with this release of Hither");
}

Result<chunk::Compression> compression_in(const proto::AdminRequest::Settings& settings) {
  if (const auto compression = chunk::compression_numbered(settings.compression())) {
    return *compression;
  }
  return unknown_request();
}

Result<void> list_volumes(Server& server, proto::AdminReply& reply) {
  HITHER_ASSIGN(const std::vector<NamedVolume> volumes, server.list_volumes());
  for (const auto& [name, summary] : volumes) {
    proto::AdminReply::Volume& listed = *reply.add_volumes();
    listed.set_name(name);
    listed.set_compression(std::to_underlying(summary.compression));
    listed.set_bytes(summary.bytes);
    listed.set_inodes(summary.inodes);
    listed.set_connected_sessions(summary.connected_sessions);
  }
  return {};
}

/// Fails once the caller has gone.
Progress progress_to(net::ControlLine& line) {
  return [&line, due = BootClock::now() + kProgressGap](std::string_view activity) mutable -> Result<void> {
    if (BootClock::now() < due) {
      return {};
    }
    due = BootClock::now() + kProgressGap;
    proto::AdminReply reply;
    reply.set_progress(std::string(activity));
    return line.send(reply.SerializeAsString());
  };
}

template <typename Report>
Result<void> take(Result<std::vector<Report>> reports, google::protobuf::RepeatedPtrField<Report>& into) {
  HITHER_TRY(reports);
  into.Add(reports->begin(), reports->end());
  return {};
}

Result<void> carry_out(Server& server, const proto::AdminRequest& request, const Progress& progress,
                       proto::AdminReply& reply) {
  if (request.has_collect()) {
    CollectOptions options{.dry_run = request.collect().dry_run()};
    if (request.collect().has_grace_s()) {
      options.grace = options.absence = std::chrono::seconds(request.collect().grace_s());
    }
    return take(server.collect(options, progress), *reply.mutable_collected());
  }
  if (request.has_check()) {
    const CheckOptions options{.verify_data = request.check().verify_data(),
                               .repair = request.check().repair()};
    return take(server.check(options, progress), *reply.mutable_checked());
  }
  if (request.has_back_up_to()) {
    return take(server.back_up(request.back_up_to(), progress), *reply.mutable_copied());
  }
  if (request.has_invite()) {
    HITHER_ASSIGN(const net::Invitation invitation,
                  server.invite({.volume = request.invite().volume()},
                                std::chrono::seconds(request.invite().lifetime_s())));
    reply.set_invitation(invitation.text());
    return {};
  }
  if (request.has_create_volume()) {
    HITHER_ASSIGN(const auto compression, compression_in(request.create_volume()));
    return server.create_volume(request.create_volume().volume(), compression);
  }
  if (request.has_set_volume()) {
    HITHER_ASSIGN(const auto compression, compression_in(request.set_volume()));
    return server.set_compression(request.set_volume().volume(), compression);
  }
  return request.has_list_volumes() ? list_volumes(server, reply) : unknown_request();
}

}  // namespace

void serve_admin(Server& server, net::ControlLine& line) {
  const Result<std::string> bytes = line.receive(kPatience);
  proto::AdminRequest request;
  if (!bytes || !request.ParseFromString(*bytes)) {
    return;
  }
  proto::AdminReply reply;
  if (const Result<void> done = carry_out(server, request, progress_to(line), reply); !done) {
    reply.mutable_failure()->set_code(done.error().code);
    reply.mutable_failure()->set_message(done.error().describe());
  }
  std::ignore = line.send(reply.SerializeAsString());  // The caller may have given up.
}

Result<net::ControlLine> connect_admin(const std::string& data_folder) {
  Result<net::ControlLine> line = net::ControlLine::connect(admin_socket_in(data_folder));
  if (line) {
    return line;
  }
  const int code = line.error().code;
  if (code == ENOENT || code == ECONNREFUSED || code == ENOTDIR) {
    return fail(
        ECONNREFUSED,
        fmt::format("no server is running on {0}; start one with 'hither serve --data {0}'", data_folder));
  }
  return fail(code,
              fmt::format("cannot reach the server of {} ({}); run this as the user who runs the server",
                          data_folder, std::generic_category().message(code)));
}

Result<proto::AdminReply> ask_admin(const std::string& data_folder, const proto::AdminRequest& request,
                                    const std::function<void(std::string_view)>& on_progress) {
  HITHER_ASSIGN(net::ControlLine line, connect_admin(data_folder));
  const Result<void> sent = line.send(request.SerializeAsString());
  while (true) {
    const Result<std::string> bytes = sent ? line.receive(kPatience) : fail(sent.error());
    proto::AdminReply reply;
    if (!bytes || !reply.ParseFromString(*bytes)) {
      return fail(bytes ? EPROTO : bytes.error().code,
                  fmt::format("the server of {} did not answer; look at its log", data_folder));
    }
    if (reply.has_failure()) {
      return fail(reply.failure().code(), reply.failure().message());
    }
    if (!reply.has_progress()) {
      return reply;
    }
    if (on_progress) {
      on_progress(reply.progress());
    }
  }
}

}  // namespace hither::server
