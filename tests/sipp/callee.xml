<?xml version="1.0" encoding="UTF-8"?>
<!-- The S-CSCF or the E-CSCF answers a call that the proxy has rewritten. -->
<scenario name="callee">
  <recv request="INVITE">
    <action>
      <!-- An emergency call, or a normal one with the identity that its caller preferred. -->
      <ereg regexp="^INVITE urn:service:sos SIP|^INVITE [a-z]+:\+15555559999.*P-Asserted-Identity: .tel:\+1555555010[12]" search_in="msg" check_it="true" assign_to="seen"/>
      <ereg regexp="icid-value=" search_in="hdr" header="P-Charging-Vector:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 180 Ringing
    [last_Via:]
    [last_Record-Route:]
    [last_From:]
    [last_To:];tag=[pid]-[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:[local_ip]:5060;transport=[transport]>
    Content-Length: 0
  ]]></send>
  <send retrans="500"><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_Record-Route:]
    [last_From:]
    [last_To:];tag=[pid]-[call_number]
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:[local_ip]:5060;transport=[transport]>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 [local_ip]
    s=-
    c=IN IP4 [local_ip]
    t=0 0
    m=audio 40000 RTP/AVP 104
    a=rtpmap:104 AMR-WB/16000
  ]]></send>
  <!-- On a slow machine, copies of the INVITE are on their way already. -->
  <label id="answered"/>
  <recv request="INVITE" optional="true" next="answered"/>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <!-- Stays for a repeated request, and keeps the connection open for the last response. -->
  <timewait milliseconds="500"/>
  <Reference variables="seen"/>
</scenario>
