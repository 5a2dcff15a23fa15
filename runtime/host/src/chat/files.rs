//! Gets an incoming file for a node, which never sees the token that this takes.

use runnel_channels::chat::{Refusal, parse_file_url};
use runnel_flow::ChatService;
use runnel_outbound::Response;
use runnel_types::{Code, Fault};
use serde_json::json;

use super::api::{Api, refusal, request};
use crate::{Result, Tenant};

impl Tenant {
    /// Answers a GET of an incoming file's URL.
    pub(crate) async fn chat_file(&self, url: &str) -> Result<Response> {
        let response = self.download(url).await.map_err(|refusal| refusal.fault)?;
        let headers = response.headers.into_iter().filter(|(name, _)| name == "content-type").collect();
        Ok(Response { headers, ..response })
    }

    async fn download(&self, url: &str) -> Result<Response, Refusal> {
        let missing =
            |why: &str| refusal(Fault::new(Code::CHAT_FILE_NOT_FOUND, format!("the file cannot be fetched: {why}")));
        let (trigger, id) = parse_file_url(url).ok_or_else(|| missing("use `trigger.file.url` unchanged"))?;
        let member = trigger.parse().ok().and_then(|trigger| self.catalogue.current().chats.get(&trigger).cloned());
        let spec = &member.as_ref().ok_or_else(|| missing("the trigger that received it is gone"))?.spec;
        let mut api = Api::new(self, spec);
        let request = match &spec.service {
            ChatService::Telegram(_) => {
                let file = api.telegram(self, "getFile", &json!({ "file_id": id })).await?;
                let path = file["file_path"].as_str().ok_or_else(|| missing("Telegram gave no path for it"))?;
                request(&format!("{}/file/bot{}/{path}", api.url, api.token.placeholder), None)?
            }
            ChatService::Whatsapp(whatsapp) => {
                let media = api.whatsapp(self, &format!("{}/{id}", whatsapp.api_version), None).await?;
                let url = media["url"].as_str().filter(|_| media["mime_type"].is_string());
                let request = request(url.ok_or_else(|| missing("WhatsApp gave no address for it"))?, None)?;
                // Meta keeps media on hosts of its own choosing. The API that names one has the token already.
                api.token.hosts.extend(request.url.host_str().map(str::to_owned));
                api.authorized(request)
            }
        };
        api.send(self, request).await
    }
}
